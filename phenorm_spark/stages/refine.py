"""`refine`: learn a better score from the gold labels."""

import pandas as pd

from phenorm_spark.estimators.passes import SparkCohort
from phenorm_spark.journal import progress
from phenorm_spark.method.calibration import Calibration
from phenorm_spark.method.calibrator import CalibrationMethod, brier, cross_validated_probabilities
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.refining import check_charts, refine_model, shows_gain
from phenorm_spark.outcome import TextTable
from phenorm_spark.review.results import difference, figure, interval
from phenorm_spark.review.reviewed import Reviewed
from phenorm_spark.stages.calibrate import Target, learn_calibration, store_learned, with_cutoff
from phenorm_spark.stages.gold_labels import read_reviewed, require_gold
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.stored_build import model_and_build
from phenorm_spark.store.runs import Run


def refine(
    job: Job, wanted_model: str | None = None, method: CalibrationMethod | None = None, target: Target | None = None
) -> None:
    """Store a refined model. With a `method`, its cross-validated probability is calibrated once more."""
    require_gold(job)
    with job.writing():
        run = job.begin("refine")
        given, build = model_and_build(job, wanted_model, run)
        model, dataset = given.unrefined(), build.dataset
        before = read_reviewed(job, model, build, run)
        with run:
            check_charts(before.is_case, before.patients)
            progress("Learning from the charts")
            before = before.with_charts(dataset, model)
            assert before.charts is not None
            labels = [label.name for label in model.labels]
            cohort = SparkCohort.of(dataset, labels)
            refined = refine_model(model, cohort, dataset.vocabulary, before.charts)
            after = before.scored_by(refined, dataset)
            if given.refinement:
                job.say(f"Model {given.model_id} was refined already, so this starts again from its fit.")
            calibration = Calibration("refined", brier=_compare(job, refined, before, after, run))
            if method is not None:
                calibration = learn_calibration(job, refined, after, method, run)
            refined = with_cutoff(job, refined, after, calibration, target, run)
        store_learned(job, refined, "refine", run)


def _compare(job: Job, refined: FittedModel, before: Reviewed, after: Reviewed, run: Run) -> float:
    """Say what the charts gained, and return the refined score's Brier score."""
    assert refined.refinement is not None and after.charts is not None and after.ranking is not None
    old, new, bootstrap = before.scores[:, 0], after.scores[:, 0], after.bootstrap(job.config)
    folds = refined.refinement.folds(after.charts.patient_keys)
    calibrated = cross_validated_probabilities("platt", before.is_case, old, before.weights, folds)[0]
    briers = [brier(after.is_case, probabilities, after.weights) for probabilities in (calibrated, new)]
    aucs = [bootstrap.estimates(scores, 0.5)["auc"] for scores in (old, after.ranking)]
    rows = [
        (name, figure(auc.value), interval(auc), f"{error:.4f}")
        for name, auc, error in zip(("before, if calibrated", "after"), aucs, briers, strict=True)
    ]
    job.say(TextTable(f"Cross-validated on {after.summary}", ("score", "AUC", "95% CI", "Brier"), rows))
    gain, fall = bootstrap.auc_difference(after.ranking, old), bootstrap.brier_difference(calibrated, new)
    run.details["cross_validated"] = {"auc": [auc.value for auc in aucs], "brier": briers}
    job.table = pd.DataFrame(run.details["cross_validated"], ["before", "after"])
    if shows_gain(gain.value, fall.value):
        # With no draws the ends are NaN, and nothing is said of chance.
        is_chance = gain.lower <= 0 and fall.lower <= 0
        caveat = " Both intervals include 0, so the charts show no gain beyond chance." if is_chance else ""
        job.say(f"Gain in AUC: {difference(gain)}. Fall in the Brier score: {difference(fall)}.{caveat}")
    else:
        run.journal.warn(
            f"The charts show no gain: refining changes the cross-validated AUC by {difference(gain)}, and does not "
            f"lower the Brier score. To keep the ranking as it was, run `phenorm calibrate --model "
            f"{refined.fit_id or 'FILE'}`."
        )
    if aucs[0].value < 0.5:
        run.journal.warn("The unrefined score ranks non-cases above cases. Check that the gold label is 1 for a case.")
    return briers[1]
