"""Dynamic space-time calibration of wind speed: DGOP, STEMOS and their special cases (Gomes et al.)."""
