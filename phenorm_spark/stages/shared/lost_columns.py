"""The warning for new scores that lack a probability or a yes or no, where the stored ones have it."""

from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.stages.shared.job import Job
from phenorm_spark.store.runs import Run

_LEARNED = ["probability", "is_case"]


def filled_columns(model: FittedModel) -> list[str]:
    """Which of the columns that come from gold labels this model writes."""
    if model.calibration is None:
        return []
    return _LEARNED[:1] if model.calibration.cutoff is None else _LEARNED


def warn_of_lost_columns(job: Job, model: FittedModel, run: Run) -> None:
    """Call it before the scores are written. Whoever reads this run's log may never have seen the fit's warning."""
    unfilled = [column for column in _LEARNED if column not in filled_columns(model)]
    if not unfilled or not job.store.place.exists("scores"):
        return
    # One model wrote all of a phenotype's scores, so any row will do.
    stored = job.store.read("scores").select("model_id", *unfilled).first()
    if stored is None or not (lost := [column for column in unfilled if stored[column] is not None]):
        return
    pin = f"`phenorm score --model {stored.model_id}`"
    if not any(pin in warning for warning in job.outcome().warnings):
        run.journal.warn(
            f"Model {model.model_id} leaves {' and '.join(lost)} null, which the last scores had. To get "
            f"{'them' if lost[1:] else 'it'} back, run `phenorm calibrate` or `phenorm refine` and then "
            f"`phenorm score`, or run {pin}."
        )
