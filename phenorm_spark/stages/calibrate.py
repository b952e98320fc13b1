"""`calibrate`: learn a probability and a cutoff from the gold labels. `refine` ends with the same steps."""

from dataclasses import replace

import numpy as np

from phenorm_spark.errors import InputError, plural
from phenorm_spark.method import calibrator
from phenorm_spark.method.calibration import Calibration
from phenorm_spark.method.calibrator import CalibrationMethod
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.metrics import THRESHOLD_METRICS
from phenorm_spark.outcome import TextTable
from phenorm_spark.review.reliability import Reliability
from phenorm_spark.review.results import METRIC_TITLES, figure, interval
from phenorm_spark.review.reviewed import Reviewed
from phenorm_spark.stages.gold_labels import read_reviewed, require_gold
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.models import default_model, find_default_changes, store_model
from phenorm_spark.stages.stored_build import model_and_build
from phenorm_spark.store.model_table import Origin, new_model_id
from phenorm_spark.store.runs import Run

# "ppv" or "sensitivity", and the least that it may be.
Target = tuple[str, float]
_LEAST_CHARTS, _LEAST_OF_A_CLASS = 10, 2
_FEW_TO_CALIBRATE = {"platt": 10, "isotonic": 50}


def calibrate(
    job: Job, wanted_model: str | None = None, method: CalibrationMethod = "platt", target: Target | None = None
) -> None:
    require_gold(job)
    with job.writing():
        run = job.begin("calibrate")
        model, build = model_and_build(job, wanted_model, run)
        reviewed = read_reviewed(job, model, build, run)
        with run:
            calibration = learn_calibration(job, model, reviewed, method, run)
            calibrated = with_cutoff(job, model, reviewed, calibration, target, run)
        store_learned(job, calibrated, "calibrate", run)


def learn_calibration(
    job: Job, model: FittedModel, reviewed: Reviewed, method: calibrator.CalibrationMethod, run: Run
) -> Calibration:
    given, refined = (reviewed.is_case, reviewed.scores[:, 0], reviewed.weights), model.refinement is not None
    folds, fewest = reviewed.folds(job.config.seed), np.bincount(reviewed.is_case).min()
    if not folds.any():
        raise InputError("All reviewed rows are of one patient, which is too few to calibrate on.")
    if len(reviewed) < _LEAST_CHARTS or fewest < _LEAST_OF_A_CLASS:
        raise InputError(
            f"Too few charts to calibrate on: {plural(len(reviewed), 'reviewed row')}, with {fewest} of the rarer "
            f"class. It takes {_LEAST_CHARTS} rows, and {_LEAST_OF_A_CLASS} of each class."
        )
    held_out = calibrator.cross_validated_probabilities(method, *given, folds, refined=refined)
    brier, baseline = (calibrator.brier(reviewed.is_case, its, reviewed.weights) for its in held_out)
    job.say(
        f"Calibrated ({method}) on {reviewed.summary}. Cross-validated Brier score: {brier:.4f}, against "
        f"{baseline:.4f} for the prevalence alone."
    )
    if fewest < _FEW_TO_CALIBRATE[method]:
        run.journal.warn(
            f"Under {_FEW_TO_CALIBRATE[method]} reviewed rows are cases, or non-cases: few for {method} calibration."
        )
    if brier >= baseline:
        run.journal.warn("The calibrated probability is no better than giving every row the prevalence.")
    calibration = calibrator.fit_calibration(method, *given, refined=refined)
    if calibration.slope < 0:
        run.journal.warn("The probability falls as the score rises. Check that the gold label is 1 for a case.")
    return replace(calibration, brier=brier)


def with_cutoff(
    job: Job, model: FittedModel, reviewed: Reviewed, calibration: Calibration, target: Target | None, run: Run
) -> FittedModel:
    """The model with this calibration, and with the cutoff that reaches the target if one does.

    It warns where the probability misleads, or a plain rule does better than the cutoff.
    """
    scores = reviewed.scores[:, 0]
    if target is None:
        cutoff, aim, shortfall = calibrator.even_odds_cutoff(calibration), "a probability of 0.5", ""
    else:
        cutoff, best = calibrator.cutoff_for(*target, reviewed.is_case, scores, reviewed.weights)
        aim = f"a {'PPV' if target[0] == 'ppv' else target[0]} of {target[1]:g}"
        shortfall = f": the best that flags {calibrator.MIN_FLAGGED} or more reviewed rows is {best:.3f}"
    if cutoff is None:
        job.say(f"No cutoff reaches {aim}{shortfall}. is_case will stay empty.")
    else:
        found = reviewed.bootstrap(job.config).estimates(scores, cutoff)
        rows = [(METRIC_TITLES[name], figure(found[name].value), interval(found[name])) for name in THRESHOLD_METRICS]
        is_chosen = target is not None or calibration.method != "refined"
        caveats = ["cross-validated"] if model.refinement else []
        if is_chosen:
            caveats.append("on the rows that chose it (so optimistic)")
        job.say(f"Cutoff for {aim}: a score of {cutoff:.6g} or more.")
        job.say(TextTable(", ".join(["At that cutoff", *caveats]), ("metric", "value", "95% CI"), rows))
    learned = replace(model, calibration=replace(calibration, cutoff=cutoff))
    for warning in Reliability.of(learned, reviewed, job.config).warnings(learned, reviewed):
        run.journal.warn(warning)
    return learned


def store_learned(job: Job, model: FittedModel, origin: Origin, run: Run) -> None:
    """Store `model`, which still has the id of the one that it was made from, as a new model."""
    new = replace(model, model_id=new_model_id(), phenotype=job.config.phenotype, derived_from=model.fit_id)
    with run:
        run.journal.report(find_default_changes(default_model(job), new, origin))
    store_model(job, new, origin, run)
    run.model_id, run.details[f"{origin}d"] = new.model_id, model.model_id
    job.record(run)
    assert new.calibration is not None
    written = "probability" if new.calibration.cutoff is None else "probability and is_case"
    job.say(
        f"Stored model {new.model_id}: {model.model_id or 'the given model'}, {origin}d. It is the default, so "
        f"`phenorm score` now writes {written}."
    )
