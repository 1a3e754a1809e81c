"""One subpackage for each family of models. Internal."""
