"""Station data: CSV files, DWD downloads, and an archive at the stations. Internal."""
