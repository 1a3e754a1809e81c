"""The gridpp command. Internal."""
