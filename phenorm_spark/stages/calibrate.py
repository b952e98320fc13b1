"""`calibrate`: learn a probability and a cutoff from the gold labels."""

from dataclasses import replace

import numpy as np

from phenorm_spark.errors import InputError
from phenorm_spark.method.calibration import Calibration
from phenorm_spark.outcome import TextTable
from phenorm_spark.review import calibrator
from phenorm_spark.review.metrics import THRESHOLD_METRICS, Bootstrap
from phenorm_spark.review.results import METRIC_TITLES, figure, interval
from phenorm_spark.review.reviewed import Reviewed
from phenorm_spark.stages.shared.gold_labels import read_reviewed, require_gold
from phenorm_spark.stages.shared.job import Job
from phenorm_spark.stages.shared.model_choice import store_model
from phenorm_spark.stages.shared.subjects import model_and_build
from phenorm_spark.store.model_table import new_model_id
from phenorm_spark.store.runs import Run

_FEW_TO_CALIBRATE = {"platt": 10, "isotonic": 50}


def calibrate(
    job: Job,
    wanted_model: str | None = None,
    method: calibrator.Method = "platt",
    target: tuple[str, float] | None = None,
) -> None:
    """`target` is "ppv" or "sensitivity", and the least that it may be."""
    require_gold(job)
    with job.writing():
        run = job.begin("calibrate")
        model, build = model_and_build(job, wanted_model, run)
        reviewed = read_reviewed(job, model, build, run)
        with run:
            calibration = _learn(job, reviewed, method, run)
            calibration = replace(calibration, cutoff=_choose_cutoff(job, reviewed, calibration, target))
        calibrated = replace(model, calibration=calibration, model_id=new_model_id(), phenotype=job.config.phenotype)
        store_model(job, calibrated, "calibrate", run)
        run.model_id, run.details["calibrated"] = calibrated.model_id, model.model_id
        job.record(run)
    written = "probability" if calibration.cutoff is None else "probability and is_case"
    job.say(f"Stored model {calibrated.model_id}: {model.model_id}, calibrated. `phenorm score` now writes {written}.")


def _learn(job: Job, reviewed: Reviewed, method: calibrator.Method, run: Run) -> Calibration:
    given = (reviewed.is_case, reviewed.scores[:, 0], reviewed.weights)
    folds = reviewed.folds(job.config.seed)
    if not folds.any():
        raise InputError("All reviewed rows are of one patient, which is too few to calibrate on.")
    brier, baseline = calibrator.cross_validated_brier(method, *given, folds)
    job.say(
        f"Calibrated ({method}) on {reviewed.summary}. Cross-validated Brier score: {brier:.4f}, against "
        f"{baseline:.4f} for the prevalence alone."
    )
    if np.bincount(reviewed.is_case).min() < _FEW_TO_CALIBRATE[method]:
        run.journal.warn(
            f"Under {_FEW_TO_CALIBRATE[method]} reviewed rows are cases, or non-cases: few for {method} calibration."
        )
    if brier >= baseline:
        run.journal.warn("The calibrated probability is no better than giving every row the prevalence.")
    calibration = calibrator.fit_calibration(method, *given)
    if calibration.slope < 0:
        run.journal.warn("The probability falls as the score rises. Check that the gold label is 1 for a case.")
    return replace(calibration, brier=brier)


def _choose_cutoff(
    job: Job, reviewed: Reviewed, calibration: Calibration, target: tuple[str, float] | None
) -> float | None:
    scores = reviewed.scores[:, 0]
    if target is None:
        cutoff, aim, shortfall = calibrator.even_odds_cutoff(calibration), "a probability of 0.5", ""
    else:
        cutoff, best = calibrator.cutoff_for(*target, reviewed.is_case, scores, reviewed.weights)
        aim = f"a {'PPV' if target[0] == 'ppv' else target[0]} of {target[1]:g}"
        shortfall = f": the best that flags {calibrator.MIN_FLAGGED} or more reviewed rows is {best:.3f}"
    if cutoff is None:
        job.say(f"No cutoff reaches {aim}{shortfall}. is_case will stay empty.")
        return None
    bootstrap = Bootstrap(
        reviewed.is_case, reviewed.weights, reviewed.patients, job.config.evaluate.bootstrap, job.config.seed
    )
    estimates = bootstrap.estimates(scores, cutoff)
    rows = [
        (METRIC_TITLES[name], figure(estimates[name].value), interval(estimates[name])) for name in THRESHOLD_METRICS
    ]
    job.say(f"Cutoff for {aim}: a score of {cutoff:.6g} or more.")
    job.say(TextTable("At that cutoff, on the rows that chose it (so optimistic)", ("metric", "value", "95% CI"), rows))
    return cutoff
