"""Synthetic data for the demo. Internal."""
