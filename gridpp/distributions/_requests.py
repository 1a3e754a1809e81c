"""What can be asked of a predictive law. Every law is censored at 0: speeds are never negative."""

#: QUANTILE takes the Gumbel level −log(−log p); EXCEEDANCE, CDF and CRPS take a speed; the rest nothing.
LOCATION, SCALE, MEAN, QUANTILE, EXCEEDANCE, CDF, CRPS = range(7)
