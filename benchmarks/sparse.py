"""Scoring and the pass for expected corruption on 2 million sparse rows, against a plain scan and write."""

import json
import tempfile
from pathlib import Path

from benchmarks.generated import CONFIG, sparse_build
from benchmarks.measuring import seconds, show, show_ratio
from phenorm_spark.config import config_from_dict
from phenorm_spark.estimators.passes import SparkCohort
from phenorm_spark.journal import Journal
from phenorm_spark.method.corruption import ExpectedCorruption
from phenorm_spark.method.fitting import FOLDS
from phenorm_spark.method.prepare import prepare
from phenorm_spark.session import get_session
from phenorm_spark.stages import fit as fitting
from phenorm_spark.stages import score as scoring
from phenorm_spark.stages.job import Job
from phenorm_spark.store.builds import Build, read_build, write_build

ROWS = 2_000_000


def main(folder: Path) -> None:
    spark, config = get_session(), config_from_dict(CONFIG | {"model": {"corruption": "expected"}}, folder)

    def publish() -> None:
        job = Job(spark, config)
        run = job.begin("build")
        run.build_id = run.run_id
        write_build(job.store, Build(run.run_id, sparse_build(spark, ROWS), json.loads(run.config), run.journal), run)
        job.record(run)

    publish()
    show("the whole fit, with expected corruption", seconds(lambda: fitting.fit(Job(spark, config))))
    store = Job(spark, config).store
    dataset = read_build(store).dataset
    scan = seconds(lambda: store.read("features").write.format("noop").mode("overwrite").save(), repeats=3)
    show("scan of the features", scan)
    score = seconds(lambda: scoring.score(Job(spark, config)), repeats=3)
    show("score: read the build and model, score, write, record", score)
    rows = store.read("scores").localCheckpoint()
    write = seconds(lambda: rows.write.format("delta").mode("overwrite").save(str(folder / "copy")), repeats=3)
    show("write of the same score rows, from memory", write)
    show_ratio("score / (scan + write)", score / (scan + write), at_most=4)

    cohort = SparkCohort(dataset.rows, list(config.labels), len(dataset.vocabulary), ROWS)
    design = prepare(cohort, config.label_specs, dataset.vocabulary, config.model, False, Journal()).design
    corruption = ExpectedCorruption(design, 0.3, 1, FOLDS)
    expected = seconds(lambda: cohort.total(corruption.sum_moments, with_keys=True), repeats=3)
    show(f"pass for expected corruption, {FOLDS} folds", expected)
    show_ratio("that pass / scan", expected / scan, at_most=8)

    # A later build than the fit's is first checked for drift, and compared with the stored scores.
    publish()
    nightly = seconds(lambda: scoring.score(Job(spark, config)))
    show("score on a later build", nightly)
    show_ratio("that / (scan + write)", nightly / (scan + write), at_most=4)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
