"""Distributed fitting and scoring, and the Spark ML estimator and model."""
