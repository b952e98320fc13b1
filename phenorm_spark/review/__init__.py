"""Chart review: gold labels, sampling, metrics and calibration."""
