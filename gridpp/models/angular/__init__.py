"""Block maxima with their direction: latent GEV fields and the projected Gaussian process."""
