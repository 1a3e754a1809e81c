"""The spatial Bayesian Gumbel model of Ertz and Friederichs (2025). Internal."""
