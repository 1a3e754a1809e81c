"""Lazy forecasts and coefficient fields, on xarray and Dask. Internal."""
