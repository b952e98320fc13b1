"""`explain`: what each label and feature adds to the scores of a few rows."""

from collections.abc import Sequence
from textwrap import shorten

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError, plural
from phenorm_spark.estimators.passes import SparkCohort
from phenorm_spark.features.events.kernel.plan import WORD
from phenorm_spark.hashing import hash_text
from phenorm_spark.layouts.descriptions import describe_features
from phenorm_spark.method.contributions import BASELINE, COMBINED, UTILIZATION, Contributions, contributions
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.scoring import Scorer
from phenorm_spark.outcome import TextTable
from phenorm_spark.report.definition import describe_quantity
from phenorm_spark.review.reviewed import collect_block, rows_of
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.stored_build import model_and_build
from phenorm_spark.store.runs import Run

MAX_EXPLAINED = 1_000
_MOST_SHOWN = 15
_COLUMNS = ["encounter_id", "name", "description", "value", "contribution"]


def explain(job: Job, ids: Sequence[str], wanted_model: str | None) -> None:
    """It writes nothing, and only these rows' features leave Spark."""
    ids = list(dict.fromkeys(ids))
    if not 1 <= len(ids) <= MAX_EXPLAINED:
        raise InputError(f"Give from 1 to {MAX_EXPLAINED:,} ids to explain.")
    run = job.begin("explain")
    model, build = model_and_build(job, wanted_model, run)
    dataset, labels = build.dataset, [label.name for label in model.labels]
    rows = dataset.rows.where(F.col("encounter_id").isin(ids))
    block = collect_block(SparkCohort(rows, labels, len(dataset.vocabulary), len(ids)))
    known = np.empty(0) if block is None or block.id_keys is None else block.id_keys
    if unknown := np.flatnonzero(~np.isin(hash_text(ids), known)).tolist():
        raise InputError(
            f"The cohort lacks {len(unknown):,} of the {plural(len(ids), 'id')}, first the one at position "
            f"{unknown[0] + 1}. Give each as the column encounter_id of the scores has it."
        )
    assert block is not None
    block = rows_of(block, np.array(ids, dtype=object))
    sums = contributions(model, dataset.vocabulary, block)
    tables = [[_terms_of(its, place, len(labels)) for its in sums] for place in range(len(ids))]
    described = _descriptions(
        job, run, {name for row in tables for table in row for name in table.name[table.is_feature]}
    )
    scores = Scorer(model, dataset.vocabulary).score(block)[0]
    for row_id, score, of_row in zip(ids, scores.tolist(), tables, strict=True):
        job.say(f"\n{row_id} has {_score_in_words(model, score)}, by model {model.model_id}.")
        for its, table in zip(sums, of_row, strict=True):
            words = [
                described[name] if is_feature else _own_words(job, name)
                for name, is_feature in table.iloc[:, :2].to_numpy()
            ]
            table["encounter_id"], table["description"], table["label"] = row_id, words, its.label
            job.say(_for_terminal(table, its))
    whole = pd.concat([table for of_row in tables for table in of_row], ignore_index=True)
    job.table = whole[_COLUMNS if sums[0].label is None else [*_COLUMNS, "label"]]


def _terms_of(sums: Contributions, place: int, label_count: int) -> pd.DataFrame:
    """One row's terms, the largest first. The baseline and each label are always there, and the rest unless 0."""
    position = np.arange(len(sums.names))
    first_label = sums.names.index(UTILIZATION) + 1
    is_feature = position >= first_label + label_count
    table = pd.DataFrame({"name": sums.names, "is_feature": is_feature, "value": sums.values[place]})
    table["contribution"] = sums.terms[place] + 0.0
    is_always_shown = (position == sums.names.index(BASELINE)) | ((position >= first_label) & ~is_feature)
    shown = table[is_always_shown | (table.contribution != 0)]
    return shown.sort_values("contribution", key=lambda terms: -terms.abs(), kind="stable", ignore_index=True)


def _descriptions(job: Job, run: Run, features: set[str]) -> dict[str, str]:
    found = describe_features(features, job.config, job.reader(run), run.journal)
    return {name: found.get(name) or _feature_in_words(job, name) for name in features}


def _feature_in_words(job: Job, name: str) -> str:
    if job.config.input.layout == "wide":
        return f"the column {name}".replace("=", " is ", 1)
    if name in job.config.variables:
        return describe_quantity(job.config.variables[name], job.config)
    if name.startswith(("concept:", WORD)):
        kind, _, text = name.partition(":")
        return f"mentions of {text} in notes" if kind == "concept" else f'uses of the word "{text}" in notes'
    domain, *coded = name.split(":", 2)
    return f"{domain} records with the {coded[0]} code {coded[1]}" if len(coded) == 2 else name.replace("=", " is ", 1)


def _own_words(job: Job, name: str) -> str:
    own = {
        BASELINE: "a row with no record, and with average numbers",
        UTILIZATION: f"how much care was recorded: {job.config.input.utilization}",
        COMBINED: "the unrefined score, which is no sum of terms",
    }
    return own.get(name) or f"label: {describe_quantity(job.config.labels[name], job.config)}"


def _score_in_words(model: FittedModel, score: float) -> str:
    text, calibration = f"a score of {score:.4g}", model.calibration
    if calibration is None or calibration.method == "refined":
        return text
    return f"{text} and a probability of {calibration.probability(np.array([score]))[0]:.4g}"


def _for_terminal(table: pd.DataFrame, sums: Contributions) -> TextTable:
    shown, rest = table[:_MOST_SHOWN], table[_MOST_SHOWN:]
    rows = [
        (name, shorten(description, 120, placeholder=" ..."), "" if np.isnan(value) else f"{value:.4g}", f"{term:+.3f}")
        for _, name, description, value, term in shown[_COLUMNS].to_numpy()
    ]
    rows += [(f"({plural(len(rest), 'other')})", "", "", f"{rest.contribution.sum():+.3f}")] * bool(len(rest))
    rows.append(("total", sums.total, "", f"{table.contribution.sum():+.3f}"))
    title = "What each adds" + (f" to the score of the label {sums.label!r}" if sums.label else "")
    return TextTable(title, _COLUMNS[1:], rows)
