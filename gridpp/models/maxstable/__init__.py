"""GEV margins and Brown-Resnick dependence (Oesting, Schlather and Friederichs 2017)."""
