"""The elastic net solved exactly, by guessing which coefficients are not 0 and correcting the guess.

Covariates that all rise with utilization are strongly correlated, and there coordinate descent needs hundreds of
sweeps for each penalty. From the solution at the penalty before, this needs two or three small linear systems.
"""

import numpy as np
from scipy.linalg import lapack

_MOST_GUESSES = 25
# Under this pivot the active columns are as good as collinear, and the system has no one solution.
_LEAST_PIVOT = 1e-4


def solve_by_active_set(
    gram: np.ndarray, target: np.ndarray, lasso: float, ridge: float, start: np.ndarray
) -> np.ndarray | None:
    """The b that minimizes b'Gb / 2 - target'b + lasso |b| + ridge b'b / 2; None if the guesses do not settle."""
    coefficients, signs = start, np.sign(start)
    for guess in range(_MOST_GUESSES):
        pull = target - gram @ coefficients
        leaving = coefficients * signs < 0
        entering = (signs == 0) & (np.abs(pull) > lasso * (1 + 1e-12))
        if guess and not leaving.any() and not entering.any():
            return coefficients
        signs = np.where(entering, np.sign(pull), np.where(leaving, 0, signs))
        coefficients, active = np.zeros(len(target)), np.flatnonzero(signs)
        if len(active):
            system = gram[active][:, active]
            system.flat[:: len(active) + 1] += ridge
            factor, solution, failed = lapack.dposv(system, target[active] - lasso * signs[active], overwrite_a=True)
            if failed or factor.diagonal().min() < _LEAST_PIVOT:
                return None
            coefficients[active] = solution
    return None
