"""Accuracy on the R package's simulated data. The benchmark runs the same through the command line."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import roc_auc_score

from phenorm_spark.hashing import hash_text
from phenorm_spark.journal import Journal
from phenorm_spark.method.cohort import Block, LocalCohort
from phenorm_spark.method.fitting import fit_model
from phenorm_spark.method.options import Feature, FitOptions, LabelSpec, TopicOptions
from phenorm_spark.method.scoring import Scorer
from phenorm_spark.method.topic_model import SCORES, Records, feature_weights, fit_topics


@pytest.mark.parametrize(("kind", "scorer"), [("count", "topic_count"), ("binary", "ensemble")])
def test_mean_auc_over_ten_phenotypes(shared_data, kind, scorer):
    table = pd.read_csv(shared_data / "surelda_simdata.csv")
    counts = table.filter(regex="ICD|NLP|V").astype(float)
    priors, utilization, models, weights = np.zeros((500, 10)), np.full((500, 10), np.nan), [], []
    for k in range(10):
        names, rows = [f"ICD{k + 1}", f"NLP{k + 1}"], table.query(f"ICD{k + 1} >= 1")
        covariates, keys = counts.drop(columns=names), hash_text(rows["patient_id"].astype(str))
        labels = (rows[names] if kind == "count" else rows[names] >= 3).to_numpy(float)
        block = Block(rows["HU"].to_numpy(float), labels, sparse.csr_array(covariates.loc[rows.index]), keys, keys)
        vocabulary, specs = [Feature(name) for name in covariates], [LabelSpec(name, kind) for name in names]
        models.append(fit_model(LocalCohort(block), specs, vocabulary, FitOptions(), 1, Journal()))
        priors[rows.index, k] = Scorer(models[k], vocabulary).score(block)[0].clip(0, 1)
        utilization[rows.index, k] = np.log1p(rows["HU"])
        weights.append(feature_weights(models[k], {name: [name] for name in names}))

    records, by_feature = Records(sparse.csr_array(counts), priors, utilization), pd.DataFrame(weights)[counts.columns]
    topics = fit_topics(
        lambda f: f(records), models, list(counts), by_feature.to_numpy().T, TopicOptions(), 1, Journal()
    )
    column = SCORES.index(scorer)
    assert (
        np.mean([roc_auc_score(table[f"Y{k + 1}"], s[:, column]) for k, s in enumerate(topics.score(records))]) >= 0.88
    )
    assert topics.rounds <= 10
