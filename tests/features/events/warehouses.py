"""Small warehouses on disk, and their builds as plain dictionaries."""

import tomllib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from phenorm_spark.config import config_from_dict
from phenorm_spark.features.dataset import Dataset
from phenorm_spark.features.events.build import EventBuild
from phenorm_spark.features.events.findings import ONLY_THEIRS
from phenorm_spark.incremental.update import update_events
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.readers import Reader

CANDIDATES_READ = f"patients read, who may meet an entry rule{ONLY_THEIRS}"

CODES = [
    ("condition", "ICD10CM", "K85.1"),
    ("condition", "ICD10CM", "k8590"),
    ("condition", "ICD10CM", "K86.0"),
    ("condition", "ICD10CM", "E11.9"),
    ("condition", "ICD10CM", "E11.65"),
    ("condition", "ICD9CM", "996.0"),
    ("procedure", "ICD9CM", "99.60"),
    ("drug", "RxNorm", "3992"),
    ("measurement", "LOINC", "3040-3"),
    ("measurement", "LOINC", "2345-7"),
]
# Each sentence, with the concept that it affirms.
SENTENCES = {
    "Acute pancreatitis is likely.": "pancreatitis",
    "No pancreatitis.": None,
    "Reports abdominal\npain.": "pain",
    "Mother had pancreatitis.": None,
    "Return if abdominal pain recurs.": None,
    "Has FEVER today.": "fever",
}


@dataclass
class Outcome:
    dataset: Dataset
    journal: Journal
    rows: dict
    remark: str | None

    def label(self, name):
        return {key: row["labels"][name] for key, row in self.rows.items()}


def save(folder, tables):
    """A table is a DataFrame, saved as Parquet, or the text of a CSV file."""
    folder.mkdir(exist_ok=True)
    for name, table in tables.items():
        if isinstance(table, str):
            (folder / f"{name}.csv").write_text("".join(line.strip() + "\n" for line in table.strip().splitlines()))
        else:
            table.to_parquet(folder / f"{name}.parquet", index=False, coerce_timestamps="us")
    return folder


def configure(folder, text, layout="events"):
    document = tomllib.loads(text) if isinstance(text, str) else text
    document = {"phenotype": "p", "output": {"root": "out"}, **document}
    document["input"] = {"layout": layout, "source": str(folder), **document.get("input", {})}
    return config_from_dict(document, folder)


def build(spark, folder, text, layout="events", previous=None):
    config, journal = configure(folder, text, layout), Journal()
    building = EventBuild(config, Warehouse(config, Reader(spark, journal, jdbc=config.input.jdbc)), journal)
    if previous is None:
        dataset, remark = building.dataset(), None
    else:
        if previous.exclusions is None:
            previous = replace(
                previous, exclusions=spark.createDataFrame([], "patient long, removed map<string, long>")
            )
        update = update_events(building, previous)
        dataset, remark = update.dataset, update.remark
    rows = {}
    for row in dataset.rows.collect():
        assert row.indices == sorted(set(row.indices))
        features = {
            dataset.vocabulary[index].name: value for index, value in zip(row.indices, row["values"], strict=True)
        }
        rows[row.encounter_id] = row.asDict() | {"features": features}
    assert len(rows) == dataset.row_count
    return Outcome(dataset, journal, rows, remark)


def crowded_warehouse(seed, patients=60):
    """Everything falls within a few weeks, so that every boundary is met many times."""
    random = np.random.default_rng(seed)
    first = pd.Timestamp("2020-02-15")

    def moment():
        return first + pd.Timedelta(days=int(random.integers(30)), hours=int(random.choice([0, 9, 23])))

    def day(low, high):
        return first + pd.Timedelta(days=int(random.integers(low, high)))

    encounters, events, notes, people, spans = [], [], [], [], []
    for number in range(patients):
        patient = f"{number:04}"
        born = day(0, 30) - pd.DateOffset(years=int(random.choice([18, 20, 65])))
        people.append((patient, born, random.choice(["F", "M"])))
        start = day(-12, 3)
        for _ in range(random.integers(4)):
            end = start + pd.Timedelta(days=int(random.integers(25)))
            spans.append((patient, start, end))
            start = end + pd.Timedelta(days=int(random.integers(-2, 3)))
        own = [(f"{patient}-{place}", moment()) for place in range(random.integers(1, 8))]
        encounters += [(key, patient, at, random.choice(["inpatient", "emergency", "outpatient"])) for key, at in own]
        for key, at in [*own, (None, moment()), (None, moment())]:
            for _ in range(random.integers(7)):
                code = CODES[random.integers(len(CODES))]
                lab = [random.choice([np.nan, 30, 180, 181, 600]), random.choice([np.nan, 60, 60, 200])]
                time = at + pd.Timedelta(days=int(random.choice([0, 0, 0, 1, 3])))
                events.append((patient, key, time, *code, *(lab if code[0] == "measurement" else [np.nan] * 2)))
            for _ in range(random.integers(3)):
                text = " ".join(random.choice(list(SENTENCES), random.integers(1, 4)))
                notes.append((f"n{len(notes)}", patient, key, at + pd.Timedelta(days=int(random.integers(2))), text))
    event_columns = ["patient_id", "encounter_id", "time", "domain", "system", "code", "value", "upper_limit"]
    return {
        "encounters": pd.DataFrame(encounters, columns=["encounter_id", "patient_id", "start", "setting"]),
        "events": pd.DataFrame(events, columns=event_columns),
        "notes": pd.DataFrame(notes, columns=["note_id", "patient_id", "encounter_id", "time", "text"]),
        "patients": pd.DataFrame(people, columns=["patient_id", "birth_date", "sex"]),
        "enrollment": pd.DataFrame(spans, columns=["patient_id", "start", "end"]),
    }


def detailed_warehouse(seed, patients=60):
    """A crowded warehouse that also has ends, positions, results, more columns, and notes with types and lines."""
    tables, random = crowded_warehouse(seed, patients), np.random.default_rng([seed, 1])
    encounters, events, notes, people = (tables[name] for name in ("encounters", "events", "notes", "patients"))

    def any_of(table, *values):
        return pd.Series(values).iloc[random.integers(len(values), size=len(table))].set_axis(table.index)

    days = pd.to_timedelta(any_of(encounters, None, 0, 0, 1, 2, 9), unit="D")
    tables["encounters"] = encounters.assign(end=encounters.start + days, ward=any_of(encounters, "A", "B", None))
    tables["patients"] = people.assign(weight=any_of(people, None, 0, 61.5, 80))
    tables["events"] = events.assign(
        position=any_of(events, "principal", "Principal", "secondary", None),
        result=any_of(events, "Positive", "NOT  detected", "not detected yet", None),
        time=events.time + pd.to_timedelta(any_of(events, 0, 0, 1, 30), unit="min"),
    )
    notes = notes.assign(type=any_of(notes, "ED Note", "ED Note", "patient instructions", None))
    lines = notes.assign(text=notes.text.str.split(" ")).explode("text")
    lines["line"] = 8 + lines.groupby("note_id").cumcount()
    tables["notes"] = lines.sample(frac=1, random_state=seed).reset_index(drop=True)
    return tables
