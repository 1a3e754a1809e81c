"""Post-processing of ensembles: EMOS, locally adaptive EMOS, BMA and GMA (Scheuerer and Büermann 2014)."""
