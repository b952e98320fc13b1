"""Evaluation strategies, chart review, calibration and the report."""
