"""sureLDA: its accuracy, what it adds to its prior, how it scales, and ten phenotypes in one run."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from benchmarks.generated import CONFIG, NONZEROS, sparse_build
from benchmarks.measuring import REFERENCE_DATA, cold_run, seconds, show, show_ratio
from phenorm_spark.config import config_from_dict, load_config
from phenorm_spark.estimators.distributed import fit_rows
from phenorm_spark.estimators.distributed_topics import SparkRecords
from phenorm_spark.journal import Journal
from phenorm_spark.method.options import TopicOptions
from phenorm_spark.method.topic_model import SCORES, feature_weights, fit_topics
from phenorm_spark.session import get_session
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.surelda import surelda

SOURCE = REFERENCE_DATA / "surelda_simdata.csv"
LABELS = {"count": '{{ kind = "count", column = "{}" }}', "binary": '{{ kind = "binary", expr = "{} >= 3" }}'}


def write_configs(folder: Path, source: Path, phenotypes: int, kind: str) -> list[Path]:
    folder.mkdir()
    for k in range(1, phenotypes + 1):
        (folder / f"p{k}.toml").write_text(
            f'phenotype = "p{k}"\noutput.root = "out"\n'
            f"labels.icd = {LABELS[kind].format(f'ICD{k}')}\nlabels.nlp = {LABELS[kind].format(f'NLP{k}')}\n"
            f'[input]\nsource = "{source}"\nid = "patient_id"\nutilization = "HU"\n'
            f'counts = ["ICD*", "NLP*", "V*"]\nwhere = "ICD{k} >= 1"\n'
        )
    return sorted(folder.glob("*.toml"))


def show_accuracy(name: str, configs: list[Path], source: Path) -> None:
    """Mean AUC over the phenotypes and all records; one outside a cohort counts as 0."""
    jobs = [Job(get_session(), load_config(config)) for config in configs]
    surelda(jobs)
    table = pd.read_csv(source, dtype={"patient_id": str}).set_index("patient_id")
    aucs = []
    for job in jobs:
        k = job.config.phenotype[1:]
        scores = job.store.read("topic_scores").toPandas().set_index("encounter_id")[list(SCORES)]
        scores = scores.reindex(table.index, fill_value=0).assign(raw_icd=table[f"ICD{k}"])
        aucs.append({name: roc_auc_score(table[f"Y{k}"], column) for name, column in scores.items()})
    print(f"{name}: " + ", ".join(f"{key} {value:.4f}" for key, value in pd.DataFrame(aucs).mean().items()), flush=True)


def overlapping_phenotypes(rows: int = 4000, phenotypes: int = 4) -> pd.DataFrame:
    """Each phenotype raises 12 counts, half of them shared with the next, and a little of that one's labels."""
    rng = np.random.default_rng(0)
    truth, visits = rng.random((rows, phenotypes)) < 0.15, 1 + rng.poisson(rng.gamma(2, 3, rows))
    raises = np.array([np.roll(np.arange(6 * phenotypes) < 12, 6 * k) for k in range(phenotypes)])
    exposure = np.sqrt(visits)[:, None] / 2
    label_rate = exposure * (0.5 + 1.5 * truth + 0.5 * np.roll(truth, 1, axis=1))
    count_rate = exposure * np.hstack([0.3 + 0.4 * (truth * 1.0) @ raises, np.full((rows, 20), 0.5)])
    parts = {
        "Y": truth * 1,
        "ICD": rng.poisson(label_rate),
        "NLP": rng.poisson(label_rate),
        "V": rng.poisson(count_rate),
    }
    columns = {f"{name}{k + 1}": column for name, part in parts.items() for k, column in enumerate(part.T)}
    return pd.DataFrame({"patient_id": range(rows), "HU": visits, **columns})


def show_scaling(folder: Path) -> None:
    spark, config = get_session(), config_from_dict(CONFIG, folder)
    sample = sparse_build(spark, 20_000)
    options = replace(config.model, corruption="expected", reg_param=0.002)
    model = fit_rows(sample.rows, sample.row_count, config.label_specs, sample.vocabulary, options, 1, Journal())
    by_name = feature_weights(model, {})
    weights = np.array([[weight] * 2 for weight in by_name.values()])
    five_rounds = TopicOptions(max_rounds=5, tolerance=1e-12)
    times = []
    for rows in (100_000, 1_000_000):
        dataset = sparse_build(spark, rows)
        dataset = replace(dataset, rows=dataset.rows.localCheckpoint())

        def fit_and_score(dataset=dataset) -> None:
            records = SparkRecords.gather([(model, dataset)] * 2, list(by_name))
            records.score(fit_topics(records.total, [model] * 2, list(by_name), weights, five_rounds, 1, Journal()))

        times.append(seconds(fit_and_score))
        show(f"gather, five rounds and score, {rows:,} records, {rows * NONZEROS:,} counts", times[-1])
    show_ratio("time for ten times the counts", times[1] / times[0], at_most=11)


def main(folder: Path) -> None:
    show_scaling(folder)
    if SOURCE.exists():
        configs = write_configs(folder / "count", SOURCE, 10, "count")
        one, ten = cold_run("run", configs[0], "--set", "output.root=one").seconds, cold_run("run", *configs).seconds
        show("cold run of one phenotype", one)
        show("cold run of ten", ten)
        show("ten together / ten runs", ten / (10 * one), "")
        show_accuracy("surelda_simdata, count labels", configs, SOURCE)
        show_accuracy("surelda_simdata, binary labels", write_configs(folder / "binary", SOURCE, 10, "binary"), SOURCE)
    else:
        print("Partly skipped: PHENORM_REFERENCE_DATA names no folder that holds surelda_simdata.csv.")
    source = folder / "overlapping.csv"
    overlapping_phenotypes().to_csv(source, index=False)
    for kind in LABELS:
        show_accuracy(f"shared features, {kind} labels", write_configs(folder / f"s{kind}", source, 4, kind), source)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
