"""Maps. Internal."""
