"""Distances, kernels, kriging and conditional draws, on plain arrays. Internal."""
