"""The means and covariances of a few dense columns, summed block by block."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Covariance:
    """Sums are about the mean and merge by Chan's rule, so a large offset loses nothing."""

    rows: int
    mean: np.ndarray
    products: np.ndarray

    @staticmethod
    def of(columns: np.ndarray) -> "Covariance":
        mean = columns.mean(axis=0)
        centered = columns - mean
        return Covariance(len(columns), mean, centered.T @ centered)

    def __add__(self, other: "Covariance") -> "Covariance":
        rows, step = self.rows + other.rows, other.mean - self.mean
        products = self.products + other.products + np.outer(step, step) * (self.rows * other.rows / rows)
        return Covariance(rows, self.mean + step * (other.rows / rows), products)

    @property
    def sd(self) -> np.ndarray:
        """Exactly 0 for a column that varies by no more than rounding error."""
        sd = np.sqrt(self.products.diagonal() / self.rows)
        return np.where(sd > 1e-12 * np.abs(self.mean), sd, 0.0)

    @property
    def correlations(self) -> np.ndarray:
        """0 for a column that is constant."""
        spread = np.outer(self.sd, self.sd) * self.rows
        return np.divide(self.products, spread, out=np.zeros_like(spread), where=spread > 0)
