"""`calibrate`: learn a probability and a cutoff from the gold labels."""

from phenorm_spark.review.calibrator import Method
from phenorm_spark.stages.shared.gold_labels import read_reviewed, require_gold
from phenorm_spark.stages.shared.job import Job
from phenorm_spark.stages.shared.learning import Target, learn_calibration, store_learned, with_cutoff
from phenorm_spark.stages.shared.subjects import model_and_build


def calibrate(
    job: Job, wanted_model: str | None = None, method: Method = "platt", target: Target | None = None
) -> None:
    require_gold(job)
    with job.writing():
        run = job.begin("calibrate")
        model, build = model_and_build(job, wanted_model, run)
        reviewed = read_reviewed(job, model, build, run)
        with run:
            calibrated = with_cutoff(job, model, reviewed, learn_calibration(job, model, reviewed, method, run), target)
        store_learned(job, calibrated, "calibrate", run)
