"""Step 3: penalized regression from second moments, with Spark ML's objective.

A matrix of moments sums the cross-products of (corrupted x, clean labels, 1). On standardized x and y the objective is
RSS / 2n + (regParam / SD of y) * (l1 * |b| + (1 - l1) * |b|^2 / 2), l1 being elasticNetParam.

Executors import this module and may lack scikit-learn, so what only the driver needs is imported where it is used.
"""

import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from phenorm_spark.method.base import PenaltyPath
from phenorm_spark.method.options import FitOptions

PENALTIES = 50
_LEAST_L1_FOR_GRID = 0.001
_PATH_TOLERANCE = 1e-7
_FINAL_TOLERANCE = 1e-14
# The search ends after the error has risen this often in a row, if the solutions have grown past this size.
_RISES, _MOST_CHEAP_COEFFICIENTS = 3, 100
_WIDTH_WORTH_THREADS = 200
_MOST_THREADS = 5
# A column whose gradient is under this share of the lasso penalty is safely at 0.
_NEAR_ENTRY = 0.95
_MOST_ACTIVE_SET_STEPS = 25
# Under this pivot the active columns are as good as collinear, and the system has no one solution.
_LEAST_PIVOT = 1e-4
# Held while BLAS's threads and the filters of warnings are changed, so that two fits do not restore each other's.
_process_wide_settings = threading.Lock()


def mean_and_covariance(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = moments[-1, :-1] / moments[-1, -1]
    return mean, moments[:-1, :-1] / moments[-1, -1] - np.outer(mean, mean)


def shifted(moments: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The moments after `offset` is added to each row."""
    step = np.append(offset, 0.0)
    cross_terms = np.outer(step, moments[-1] + moments[-1, -1] * step / 2)
    return moments + cross_terms + cross_terms.T


def rows_with_moments(moments: np.ndarray) -> np.ndarray:
    """Make 2q rows that have the same means and covariance as the q columns that were summed."""
    mean, covariance = mean_and_covariance(moments)
    sd = np.sqrt(np.maximum(covariance.diagonal(), 0))
    inverse_sd = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
    correlation = covariance * np.outer(inverse_sd, inverse_sd)
    try:
        root = linalg.cholesky(correlation)
    except linalg.LinAlgError:
        values, vectors = linalg.eigh(correlation, driver="evd")
        root = (vectors * np.sqrt(np.maximum(values, 0))).T
    spread = np.sqrt(len(mean)) * root * sd
    return np.vstack([mean + spread, mean - spread])


class Standardized:
    """The moments of some rows in standard units, from which any label's regression is solved at any penalty."""

    def __init__(self, moments: np.ndarray, labels: int, options: FitOptions) -> None:
        self.width = len(moments) - 1 - labels
        self.l1 = options.elastic_net_param
        mean, products = mean_and_covariance(moments)
        variance = products.diagonal()
        varies = variance > 1e-12 * moments.diagonal()[:-1] / moments[-1, -1]
        self.sd = np.sqrt(np.where(varies, variance, 0))
        self.inverse_sd = np.divide(1, self.sd, out=np.zeros_like(self.sd), where=varies)
        if not options.fit_intercept:
            mean, products = np.zeros_like(mean), moments[:-1, :-1] / moments[-1, -1]
        self.mean = mean
        products *= self.inverse_sd
        products *= self.inverse_sd[:, None]
        self.gram = np.ascontiguousarray(products[: self.width, : self.width])
        self.with_label = products[self.width :, : self.width].copy()
        self.label_squares = products.diagonal()[self.width :].copy()

    def reg_params(self, label: int) -> np.ndarray:
        """The grid of penalties: from the smallest that zeroes every coefficient down to a thousandth of it."""
        largest = np.abs(self.with_label[label]).max() * self.sd[self.width + label]
        return largest / max(self.l1, _LEAST_L1_FOR_GRID) * np.geomspace(1, 1e-3, PENALTIES)

    def solve(self, label: int, reg_params: np.ndarray, tolerance: float = _FINAL_TOLERANCE) -> np.ndarray:
        """Solve at each of the descending penalties. Each column has the coefficients of x, then the intercept."""
        return np.column_stack(list(self.solutions(label, reg_params, tolerance)))

    def solutions(self, label: int, reg_params: np.ndarray, tolerance: float) -> Iterator[np.ndarray]:
        """The columns of `solve`, each worked out only when it is asked for."""
        target = self.width + label
        penalties = reg_params * self.inverse_sd[target]
        has_lasso = self.l1 and penalties.any()
        for standard in self._path(label, penalties, tolerance) if has_lasso else self._ridge(label, penalties).T:
            slopes = standard * self.inverse_sd[: self.width] * self.sd[target]
            yield np.append(slopes, self.mean[target] - self.mean[: self.width] @ slopes)

    def optimality_gap(self, label: int, reg_param: float, slopes: np.ndarray) -> float:
        """The largest violation of the optimality (KKT) conditions by these coefficients, in standard units."""
        gradient, lasso = self._gradient(label, reg_param, slopes)
        return float(np.where(slopes == 0, np.abs(gradient) - lasso, np.abs(gradient - lasso * np.sign(slopes))).max())

    def candidates(self, label: int, reg_param: float) -> np.ndarray:
        """The columns whose coefficients may be other than 0 at this penalty. The label's own is always one."""
        if not reg_param * self.l1:
            return np.arange(self.width)
        slopes = self.solve(label, np.array([reg_param]))[:-1, 0]
        gradient, lasso = self._gradient(label, reg_param, slopes)
        return np.union1d(np.flatnonzero((slopes != 0) | (np.abs(gradient) >= _NEAR_ENTRY * lasso)), [label])

    def _gradient(self, label: int, reg_param: float, slopes: np.ndarray) -> tuple[np.ndarray, float]:
        """The negative gradient of the objective's smooth part, and the lasso penalty that it is compared with."""
        target = self.width + label
        standard = slopes * self.sd[: self.width] * self.inverse_sd[target]
        penalty = reg_param * self.inverse_sd[target]
        return self.with_label[label] - self.gram @ standard - penalty * (1 - self.l1) * standard, penalty * self.l1

    @cached_property
    def _eigen(self) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = linalg.eigh(self.gram, driver="evd")
        spanned = values > 1e-11 * values[-1]
        return values[spanned], vectors[:, spanned]

    def _ridge(self, label: int, penalties: np.ndarray) -> np.ndarray:
        values, vectors = self._eigen
        return vectors @ ((self.with_label[label] @ vectors)[:, None] / (values[:, None] + penalties))

    def _path(self, label: int, penalties: np.ndarray, tolerance: float) -> Iterator[np.ndarray]:
        before = last = np.zeros(self.width)
        for step, penalty in enumerate(penalties):
            lasso, ridge = penalty * self.l1, penalty * (1 - self.l1)
            # The lasso's path is made of straight lines, so going on along the last one guesses the next signs well.
            onward = (penalty - penalties[step - 1]) / (penalties[step - 1] - penalties[step - 2]) if step > 1 else 0
            guess = last + (last - before) * onward
            exact = solve_by_active_set(self.gram, self.with_label[label], lasso, ridge, guess * (guess * last > 0))
            if exact is None:
                yield from self._coordinate_descent(label, penalties[step:], tolerance, last).T
                return
            before, last = last, exact
            yield exact

    def _coordinate_descent(self, label: int, penalties: np.ndarray, tolerance: float, start: np.ndarray) -> np.ndarray:
        from sklearn.linear_model import enet_path

        # Given the Gram matrix, scikit-learn reads only the shape of X and the norm of y: one row does.
        with _without_convergence_warnings():
            return enet_path(
                np.zeros((1, self.width), order="F"),
                np.sqrt(self.label_squares[label : label + 1]),
                l1_ratio=self.l1,
                alphas=penalties,
                precompute=self.gram,
                Xy=self.with_label[label],
                coef_init=start.copy(),
                check_input=False,
                tol=tolerance,
                max_iter=2000,
            )[1]


def cross_validate(folds: Sequence[np.ndarray], labels: int, options: FitOptions) -> list[PenaltyPath]:
    """Cross-validate each label's grid of penalties, given the moments of each fold."""
    from threadpoolctl import threadpool_limits

    total = sum(folds[1:], folds[0])
    whole = Standardized(total, labels, options)
    trainings = [Standardized(total - held_out, labels, options) for held_out in folds]
    with ExitStack() as stack:
        each: Callable[..., Iterator[tuple[float, int]]] = map
        if whole.width >= _WIDTH_WORTH_THREADS:
            stack.enter_context(_process_wide_settings)
            stack.enter_context(_without_convergence_warnings())
            stack.enter_context(threadpool_limits(1))
            each = stack.enter_context(ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))).map
        paths = []
        for label in range(labels):
            grid = whole.reg_params(label)
            by_fold = [_held_out_errors(*fold, label, grid) for fold in zip(trainings, folds, strict=True)]
            errors: list[float] = []
            nonzero: list[float] = []
            while len(errors) < PENALTIES and not _is_past_the_best(errors, nonzero):
                squares, counts = np.sum(list(each(next, by_fold)), axis=0).tolist()
                errors.append(squares / float(total[-1, -1]))
                nonzero.append(counts / len(folds))
            paths.append(PenaltyPath(grid[: len(errors)].tolist(), errors, nonzero))
    return paths


def _held_out_errors(
    training: Standardized, held_out: np.ndarray, label: int, grid: np.ndarray
) -> Iterator[tuple[float, int]]:
    """At each penalty in turn, a fold's sum of squared errors and its number of coefficients that are not 0."""
    for solution in training.solutions(label, grid, _PATH_TOLERANCE):
        # The residual is this combination of (x, labels, 1).
        residual = np.zeros(len(held_out))
        residual[: training.width], residual[-1] = solution[:-1], solution[-1]
        residual[training.width + label] = -1
        yield residual @ _times_sparse(held_out, residual), int(np.count_nonzero(solution[:-1]))


def _is_past_the_best(errors: list[float], nonzero: list[float]) -> bool:
    """Whether the search may end: the error has been rising, and each further penalty would cost more than the last."""
    return (
        len(errors) > _RISES
        and nonzero[-1] > _MOST_CHEAP_COEFFICIENTS
        and bool(all(np.diff(errors[-_RISES - 1 :]) > 0))
    )


def _times_sparse(symmetric: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Their product, from only the rows for which the vector is not 0 if those are few."""
    used = np.flatnonzero(vector)
    return vector[used] @ symmetric[used] if 4 * len(used) < len(vector) else symmetric @ vector


def _without_convergence_warnings() -> warnings.catch_warnings:
    """Silence scikit-learn's convergence warnings. The final fit is checked by `optimality_gap` instead."""
    from sklearn.exceptions import ConvergenceWarning

    return warnings.catch_warnings(action="ignore", category=ConvergenceWarning)


def solve_by_active_set(
    gram: np.ndarray, target: np.ndarray, lasso: float, ridge: float, start: np.ndarray
) -> np.ndarray | None:
    """Minimize b'Gb / 2 - target'b + lasso |b| + ridge b'b / 2 exactly. None if the active set does not converge.

    It guesses which coefficients are not 0, and corrects the guess. From the previous penalty's solution that takes two
    or three small linear systems, where coordinate descent on correlated covariates takes hundreds of sweeps.
    """
    coefficients, signs = start, np.sign(start)
    for step in range(_MOST_ACTIVE_SET_STEPS):
        gradient = target - _times_sparse(gram, coefficients)
        leaving = coefficients * signs < 0
        entering = (signs == 0) & (np.abs(gradient) > lasso * (1 + 1e-12))
        if step and not leaving.any() and not entering.any():
            return coefficients
        signs = np.where(entering, np.sign(gradient), np.where(leaving, 0, signs))
        coefficients, active = np.zeros(len(target)), np.flatnonzero(signs)
        if len(active):
            system = gram.take(np.add.outer(active * len(target), active))
            system.flat[:: len(active) + 1] += ridge
            factor, solution, failed = lapack.dposv(
                system.T, target[active] - lasso * signs[active], lower=True, overwrite_a=True
            )
            if failed or factor.diagonal().min() < _LEAST_PIVOT:
                return None
            coefficients[active] = solution
    return None
