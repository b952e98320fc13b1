"""The newest model is the default for `score`, so storing one can change what a scheduled job writes. This says so."""

from phenorm_spark.errors import InputError
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.model_json import from_json
from phenorm_spark.stages.shared.job import Job
from phenorm_spark.stages.shared.lost_columns import filled_columns
from phenorm_spark.store.model_table import Origin, read_model_json
from phenorm_spark.store.runs import Run


def default_model(job: Job) -> FittedModel | None:
    text = read_model_json(job.store)
    try:
        return None if text is None else from_json(text, FittedModel)
    except InputError:  # A model that cannot be read must not stand in the way of a new one.
        return None


def warn_of_new_default(previous: FittedModel | None, model: FittedModel, origin: Origin, run: Run) -> None:
    """Warn where the scores of `model` will differ from those of `previous` in a way that was not asked for."""
    if previous is None:
        return
    pin = f"To keep the earlier scores, run `phenorm score --model {previous.model_id}`."
    if lost := [column for column in filled_columns(previous) if column not in filled_columns(model)]:
        command = "refine" if previous.refinement else "calibrate"
        remedy = f"run `phenorm {command}`" + " with a target that can be reached" * bool(model.calibration)
        run.journal.warn(
            f"Model {model.model_id} is now the default, and leaves {' and '.join(lost)} null, which "
            f"{previous.model_id} filled in. To get {'them' if lost[1:] else 'it'} back, {remedy} and then "
            f"`phenorm score`. {pin}"
        )
    has_other_fit = origin != "fit" and previous.fit_id != model.fit_id
    has_other_refinement = origin in ("calibrate", "file") and previous.refinement != model.refinement
    if has_other_fit or has_other_refinement:
        run.journal.warn(
            f"Model {model.model_id} is now the default for `phenorm score`. It does not come from "
            f"{previous.model_id}, the default until now, so the next scores can change. {pin}"
        )
