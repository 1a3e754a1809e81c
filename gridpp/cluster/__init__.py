"""Starting or joining a Dask cluster, and showing its progress. Internal."""
