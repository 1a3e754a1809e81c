"""Reading and writing tables, archives, grids, models and results. Internal."""
