"""Gridded archives and grids: finding, reading and joining their files. Internal."""
