"""The mathematics, on NumPy arrays. Imports no Spark."""
