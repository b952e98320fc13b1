"""A site with a fitted phenotype, whose warehouse changes between incremental runs."""

import numpy as np
import pandas as pd
import pytest

from phenorm_spark import Phenotype
from phenorm_spark.estimators.distributed import score_rows
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.model_json import from_json
from tests.features.events.test_reference import random_definition
from tests.features.events.warehouses import build, crowded_warehouse
from tests.projects import Project

CHANGING = ("encounters", "events", "notes")


class Site:
    """`kinds` says which tables are Delta, and of what kind. With `place`, a URL or a catalog's schema, all are."""

    def __init__(self, spark, folder, seed, kinds, place=None, patients=150):
        self.spark, self.folder, self.kinds, self.made = spark, folder, kinds, set()
        self.place, self.in_catalog = place, bool(place and place.startswith("table:"))
        self.source = place if self.in_catalog else f"{place or folder}/in"
        self.random, self.project = np.random.default_rng(seed), Project(spark, folder)
        self.unloaded, self.loads = crowded_warehouse(seed, patients), 0
        for name in self.unloaded:
            self.append(name, 0.85 if name in CHANGING else 1)
        self.definition = random_definition(seed)
        self.definition["labels"] = {name: self.definition["labels"][name] for name in ("days", "said_count", "nearby")}
        self.definition["cohort"] |= {"washout": {"codes": ["chronic"], "days": 2}, "min_age": 18}
        self.config = self.definition | {
            "phenotype": "p",
            "input": {"layout": "events", "source": self.source, **self.definition["input"]},
            "model": {"method": "robust", "corruption": "expected", "reg_param": 0.01},
            "output": {"schema": place[6:]} if self.in_catalog else {"root": f"{place or folder}/out"},
        }
        for command in ("build", "fit", "score"):
            getattr(self.phenotype(), command)()

    def phenotype(self, *overrides):
        return Phenotype(self.config, spark=self.spark, overrides=overrides)

    def rescore(self, *overrides):
        return self.phenotype(*overrides).score(incremental=True)

    def path(self, name):
        return self.folder / "in" / name

    def append(self, name, share=0.15):
        rows = self.unloaded[name].sample(frac=share, random_state=self.random)
        self.unloaded[name], self.loads = self.unloaded[name].drop(rows.index), self.loads + 1
        kind = self.kinds.get(name, "plain" if self.place else "parquet")
        if kind == "parquet":
            self.path(name).mkdir(parents=True, exist_ok=True)
            rows.to_parquet(self.path(name) / f"{self.loads}.parquet", index=False, coerce_timestamps="us")
            return
        rows.to_parquet(self.folder / f"{self.loads}.parquet", index=False, coerce_timestamps="us")
        writer = self.spark.read.parquet(str(self.folder / f"{self.loads}.parquet")).write.format("delta")
        if name not in self.made:
            self.made.add(name)
            writer = writer.option("delta.enableChangeDataFeed", kind == "feed")
            writer = writer.option("delta.enableDeletionVectors", kind == "vectors")
        if kind == "partitioned":
            writer = writer.partitionBy({"events": "domain", "encounters": "setting"}[name])
        if self.in_catalog:
            writer.mode("append").saveAsTable(self.sql_name(name))
        else:
            writer.mode("append").save(f"{self.source}/{name}")

    def sql_name(self, name, side="in"):
        return f"{self.place[6:]}.{name}" if self.in_catalog else f"delta.`{self.place or self.folder}/{side}/{name}`"

    def table(self, name):
        rows = pd.DataFrame([row.asDict() for row in self.spark.table(self.sql_name(name, "out")).collect()])
        return rows.set_index("encounter_id") if "encounter_id" in rows else rows

    def sql(self, statement, name):
        key = {"encounters": "encounter_id", "events": "patient_id, time", "notes": "note_id"}[name]
        some = f"pmod(xxhash64({key}, {self.random.integers(1000)}), 60) = 0"
        self.spark.sql(statement.format(table=self.sql_name(name), some=some)).collect()

    def update(self, name):
        changes = {
            "encounters": ["start = start + INTERVAL 2 DAYS", "setting = 'inpatient'", "patient_id = NULL"],
            "events": ["code = 'K85.3'", "patient_id = '0007'", "time = NULL", "code = 'N' || patient_id"],
            "notes": ["text = 'Has FEVER today. Acute pancreatitis.'", "patient_id = '0003'"],
        }
        self.sql(f"UPDATE {{table}} SET {self.random.choice(changes[name])} WHERE {{some}}", name)

    def delete(self, name):
        self.sql("DELETE FROM {table} WHERE {some}", name)

    def compact(self, name):
        self.sql("OPTIMIZE {table}", name)

    def assert_as_a_full_run(self):
        full, table = build(self.spark, self.folder, self.config), self.table
        names, features = table("vocabulary").set_index("index")["name"], table("features")
        stored = {key: dict(zip(names[row["indices"]], row["values"], strict=True)) for key, row in features.iterrows()}
        assert features.index.is_unique
        np.testing.assert_equal(stored, {key: row["features"] for key, row in full.rows.items()})
        for name, columns in {
            "features": ["fingerprint", "groups"],
            "silver_labels": ["labels", "utilization"],
        }.items():
            rows = table(name)
            for column in columns:
                assert rows[column].to_dict() == {key: row[column] for key, row in full.rows.items()}
        model = from_json(table("models")["model"].iloc[0], FittedModel)
        scores = score_rows(full.dataset.rows, model, full.dataset.vocabulary).select("encounter_id", "score")
        assert table("scores")["score"].to_dict() == pytest.approx(dict(scores.collect()), abs=1e-12)
        builds = table("runs").query("stage == 'build' and status == 'succeeded'")
        attrition = builds.sort_values("finished_at")["attrition"].iloc[-1]
        assert [tuple(step) for step in attrition] == [tuple(vars(step).values()) for step in full.dataset.attrition]
