"""`review_metrics`: the accuracy of any score on a chart review, with no Spark."""

import math
from numbers import Integral, Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phenorm_spark.errors import InputError, plural
from phenorm_spark.method.bootstrap import Bootstrap
from phenorm_spark.method.validation import as_numbers, check_aligned, read_answers

_MOST_DRAWS = 10_000


def review_metrics(
    gold: ArrayLike,
    score: ArrayLike,
    weight: ArrayLike | None = None,
    cutoff: float = 0.5,
    *,
    patient: ArrayLike | None = None,
    bootstrap: int = 1000,
    seed: int = 1,
) -> pd.DataFrame:
    """Measure a score against a chart review, with 95% intervals that hold even for a rare condition.

    The figures are those of `phenorm evaluate`. Rows are matched by position, and their order changes nothing.

    Parameters
    ----------
    gold : array-like of shape (n_rows,)
        1 for a case, 0 for a non-case, and NaN for a row that was not reviewed, which is left out.
    score : array-like of shape (n_rows,)
        Higher is more like a case. For a refined model, give its `cv_ranking_` for the AUC and its `cv_scores_`
        for the rest: its own scores flatter it on the charts that it learned from.
    weight : array-like of shape (n_rows,), optional
        Sampling weights: one over each chart's chance of being drawn. Charts of equal weight are taken for one
        stratum, and an unreviewed row with a weight for a chart that was drawn and is still to be read. Without
        weights, the figures assume a simple random sample.
    cutoff : float, default 0.5
        A score at or above this is positive.
    patient : array-like of shape (n_rows,), optional
        Each row's patient, if a patient can have several.
    bootstrap : int, default 1000
        The number of draws behind each interval, up to 10,000. With 0 there are no intervals.
    seed : int, default 1
        The seed of those draws.

    Returns
    -------
    pandas.DataFrame
        Indexed by metric: auc, sensitivity, specificity, ppv, npv, accuracy, f1 and prevalence. Its columns are
        value, lower and upper. What is undefined, such as PPV with nothing flagged, is NaN.

    Raises
    ------
    InputError
        If the arguments differ in length, hold values that cannot be used, or give charts of only one class.

    Examples
    --------
    Of 500 flagged encounters 100 were read, and 80 were cases. Of the other 9,500, 100 were read, and 1 was a case.

    >>> from phenorm_spark import review_metrics
    >>> gold = [1] * 80 + [0] * 20 + [1] * 1 + [0] * 99
    >>> found = review_metrics(gold, score=[1] * 100 + [0] * 100, weight=[5] * 100 + [95] * 100)
    >>> found.loc[["ppv", "sensitivity", "prevalence"], "value"].round(4).tolist()
    [0.8, 0.8081, 0.0495]
    >>> found.loc["sensitivity", ["lower", "upper"]].round(1).tolist()
    [0.4, 1.0]
    """
    if not isinstance(cutoff, Real) or math.isnan(cutoff):
        raise InputError("cutoff must be a number.")
    if not isinstance(bootstrap, Integral) or not 0 <= bootstrap <= _MOST_DRAWS:
        raise InputError(f"bootstrap must be a whole number from 0 to {_MOST_DRAWS:,}.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError("seed must be a whole number, 0 or more.")
    check_aligned(gold=gold, score=score, weight=weight, patient=patient)
    rows, is_case, weights = read_answers(("gold", "weight"), gold, weight)
    scores = as_numbers("score", score)[rows]
    if missing := int(np.isnan(scores).sum()):
        raise InputError(f"score is missing in {plural(missing, 'reviewed row')}.")
    if patient is None:
        patients = np.argsort(np.lexsort((is_case, scores, weights)))
    else:
        ids = pd.Series(np.asarray(patient, dtype=object)[rows])
        if missing := int(ids.isna().sum()):
            raise InputError(f"patient is missing in {plural(missing, 'reviewed row')}.")
        patients = ids.map(str).to_numpy(object)
    unread = np.empty(0) if weight is None else np.delete(as_numbers("weight", weight), rows)
    draws = Bootstrap(is_case, weights, patients, int(bootstrap), int(seed), unread[np.isin(unread, weights)])
    estimates = draws.estimates(scores, float(cutoff)) | {"prevalence": draws.prevalence()}
    return pd.DataFrame(map(vars, estimates.values()), pd.Index(list(estimates), name="metric"))
