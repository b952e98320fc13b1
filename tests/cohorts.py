"""Generated cohorts that several tests share."""

import numpy as np
import pandas as pd
from scipy import sparse

from phenorm_spark.hashing import hash_text
from phenorm_spark.journal import Journal
from phenorm_spark.method.cohort import Block, LocalCohort
from phenorm_spark.method.fitting import fit_model
from phenorm_spark.method.options import Feature, FitOptions, LabelSpec

LABELS = [LabelSpec("icd", "count"), LabelSpec("drug", "binary")]


def wide_cohort(rows=400, features=8, seed=0):
    """Utilization inflates every count; `truth` is the condition."""
    rng = np.random.default_rng(seed)
    truth = rng.random(rows) < 0.35
    visits = 1 + rng.poisson(rng.gamma(2, 4, rows))
    table = {
        "id": [f"e{row:05d}" for row in range(rows)],
        "truth": truth.astype(int),
        "visits": visits,
        "icd": rng.poisson(np.sqrt(visits) * np.where(truth, 2.0, 0.4)),
        "drug": (truth ^ (rng.random(rows) < 0.2)).astype(int),
        "age": rng.normal(50 + 6 * truth, 12).round(),
    }
    for index in range(features):
        table[f"c{index}"] = rng.poisson(np.sqrt(visits) * (0.25 + 0.5 * truth * (index % 2 == 0)))
    return pd.DataFrame(table)


def vocabulary_of(table):
    counts = [Feature(name, "count", name) for name in table if name.startswith("c")]
    return counts + ([Feature("age", "numeric", "age")] if "age" in table else [])


def block_of(table, labels=LABELS):
    keys = hash_text(table["id"].to_numpy())
    features = sparse.csr_array(table[[feature.name for feature in vocabulary_of(table)]].to_numpy(float))
    values = table[[label.name for label in labels]].to_numpy(float)
    return Block(table["visits"].to_numpy(float), values, features, keys, keys)


def fit_table(table, labels=LABELS, seed=1, journal=None, log_scale=False, **options):
    options = FitOptions(**{"min_train_rows": 4000} | options)
    cohort = LocalCohort(block_of(table, labels))
    return fit_model(cohort, labels, vocabulary_of(table), options, seed, journal or Journal(), log_scale=log_scale)
