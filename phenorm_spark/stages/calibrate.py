"""The chart review loop: `sample` and `calibrate`."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from phenorm_spark.errors import InputError, plural
from phenorm_spark.estimators.distributed_score import score_rows
from phenorm_spark.journal import progress
from phenorm_spark.method.calibration import Calibration
from phenorm_spark.review import calibrator as calibrating
from phenorm_spark.review.metrics import THRESHOLD_METRICS, Bootstrap
from phenorm_spark.review.results import METRIC_TITLES, figure, interval
from phenorm_spark.review.reviewed import Reviewed
from phenorm_spark.review.sampling import MAX_SAMPLE, SAMPLE_HEADER, draw_sample
from phenorm_spark.stages.evaluate import model_and_build, read_reviewed, require_gold
from phenorm_spark.stages.export import replacing
from phenorm_spark.stages.fit import store_model
from phenorm_spark.stages.shared.job import Job, TextTable
from phenorm_spark.store.model_table import new_model_id
from phenorm_spark.store.runs import Run
from phenorm_spark.writers.csv_file import write_csv

_FEW_TO_CALIBRATE = {"platt": 10, "isotonic": 50}


def sample(job: Job, to: Path, size: int, wanted_model: str | None = None) -> None:
    if to.suffix.lower() != ".csv":
        raise InputError(f"--to must end in .csv; it is {to.name}.")
    if not 1 <= size <= MAX_SAMPLE:
        raise InputError(f"--size must be from 1 to {MAX_SAMPLE:,}.")
    with job.writing():
        run = job.begin("sample")
        model, build = model_and_build(job, wanted_model, run)
        built = build.built
        if not built.row_count:
            raise InputError("The cohort is empty, so there is nothing to sample.")
        progress("Drawing the sample")
        with run:
            scores = score_rows(built.rows, model, built.vocabulary, keep=("encounter_id", "patient_id"))
            drawn = draw_sample(scores, size, job.config.seed)
            columns = drawn[["encounter_id", "patient_id", "weight"]].itertuples(index=False)
            rows = [(order, *row, None) for order, row in enumerate(columns, start=1)]
            first, key, weight = SAMPLE_HEADER
            with replacing(to) as draft:
                write_csv(
                    draft,
                    (first, key, "patient_id", weight, job.config.gold.label if job.config.gold else "label"),
                    rows,
                )
                if to.exists() and to.stat().st_size and to.read_bytes() != draft.read_bytes():
                    raise InputError(
                        f"{to} exists already and may hold answers, so it was left alone. Choose another name."
                    )
        if size > built.row_count:
            run.journal.warn(f"The cohort has only {plural(built.row_count, 'row')}, so the sample is all of it.")
        run.row_counts["sample"] = len(drawn)
        job.record(run)
    strata = [
        (str(stratum + 1), f"{weights.sum():,.0f}", f"{len(weights):,}", f"{weights.mean():,.2f}")
        for stratum, (_, weights) in enumerate(drawn.groupby("stratum")["weight"])
    ]
    job.say(TextTable("Strata, from the lowest scores up", ("stratum", "cohort", "sampled", "weight"), strata))
    job.say(
        f"Wrote {plural(len(drawn), 'chart')} to review to {to}. Fill in the last column from the top down, with 1 "
        "for a case and 0 for a non-case; then name the file as `source` under [gold]."
    )


def calibrate(
    job: Job,
    wanted_model: str | None = None,
    method: calibrating.Method = "platt",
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


def _learn(job: Job, reviewed: Reviewed, method: calibrating.Method, run: Run) -> Calibration:
    given = (reviewed.is_case, reviewed.scores[:, 0], reviewed.weights)
    folds = reviewed.folds(job.config.seed)
    if not folds.any():
        raise InputError("All reviewed rows are of one patient, which is too few to calibrate on.")
    brier, baseline = calibrating.cross_validated_brier(method, *given, folds)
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
    calibration = calibrating.fit_calibration(method, *given)
    if calibration.slope < 0:
        run.journal.warn("The probability falls as the score rises. Check that the gold label is 1 for a case.")
    return replace(calibration, brier=brier)


def _choose_cutoff(
    job: Job, reviewed: Reviewed, calibration: Calibration, target: tuple[str, float] | None
) -> float | None:
    scores = reviewed.scores[:, 0]
    if target is None:
        cutoff, aim, shortfall = calibrating.even_odds_cutoff(calibration), "a probability of 0.5", ""
    else:
        cutoff, best = calibrating.cutoff_for(*target, reviewed.is_case, scores, reviewed.weights)
        aim = f"a {'PPV' if target[0] == 'ppv' else target[0]} of {target[1]:g}"
        shortfall = f": the best that flags {calibrating.MIN_FLAGGED} or more reviewed rows is {best:.3f}"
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
