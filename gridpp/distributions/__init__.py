"""Predictive laws, on plain arrays. Internal."""
