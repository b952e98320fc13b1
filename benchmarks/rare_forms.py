"""The warehouse of `rare_warehouse`, in other layouts. Each function returns the flags that read it."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.rare_warehouse import CODES, KINDS, save

# About as many as Athena's usual download has.
_CONCEPTS = 5_000_000
_VISITS = {"inpatient": 9201, "outpatient": 9202, "emergency": 9203}
_OMOP_TABLES = {
    "condition": ("condition_occurrence", "condition_start"),
    "procedure": ("procedure_occurrence", "procedure"),
    "drug": ("drug_exposure", "drug_exposure_start"),
    "measurement": ("measurement", "measurement"),
}


def as_omop(source: Path, folder: Path) -> list[str]:
    first = 0
    for part, events in _parts(source, "events"):
        ids = pc.add(pc.multiply(pc.index_in(events["system"], KINDS["system"]), len(CODES)), 1)
        ids = pc.add(ids, pc.index_in(events["code"], CODES))
        events = events.append_column("concept", ids).append_column("key", pa.array(first + np.arange(len(events))))
        first += len(events)
        for domain, (table, dated) in _OMOP_TABLES.items():
            rows = events.filter(pc.equal(events["domain"], domain))
            columns = {f"{table}_id": rows["key"], **_omop_ids(rows), **_dated(dated, rows["time"])}
            columns |= {f"{domain}_{role}concept_id": rows["concept"] for role in ("", "source_")}
            values = {"value_as_number": rows["value"], "range_high": rows["upper_limit"]}
            columns |= {f"{domain}_source_value": rows["code"]} | (values if domain == "measurement" else {})
            save(folder, table, part, columns)
    for part, rows in _parts(source, "encounters"):
        concepts = pa.array(_VISITS.values()).take(pc.index_in(rows["setting"], pa.array(_VISITS)))
        columns = _omop_ids(rows) | _dated("visit_start", rows["start"]) | {"visit_concept_id": concepts}
        save(folder, "visit_occurrence", part, columns)
    for part, rows in _parts(source, "notes"):
        columns = {"note_id": _number(rows["note_id"]), **_omop_ids(rows), **_dated("note", rows["time"])}
        save(folder, "note", part, columns | {"note_text": rows["text"]})
    for part, rows in _parts(source, "patients"):
        born = {f"{unit}_of_birth": getattr(pc, unit)(rows["birth_date"]) for unit in ("year", "month", "day")}
        sex = pc.if_else(pc.equal(rows["sex"], "F"), 8532, 8507)
        save(folder, "person", part, {"person_id": _number(rows["patient_id"]), "gender_concept_id": sex} | born)
    for part, rows in _parts(source, "enrollment"):
        ends = {f"observation_period_{side}_date": rows[side] for side in ("start", "end")}
        save(folder, "observation_period", part, {"person_id": _number(rows["patient_id"])} | ends)
    used, numbers = len(KINDS) * len(CODES), np.arange(_CONCEPTS)
    vocabularies = pa.array([*KINDS["system"].to_pylist(), "SNOMED"]).take(
        np.minimum(numbers // len(CODES), len(KINDS))
    )
    codes = pa.concat_arrays([*[CODES] * len(KINDS), pa.array(numbers[used:]).cast(pa.string())])
    save(folder, "concept", "all", {"concept_id": numbers + 1, "vocabulary_id": vocabularies, "concept_code": codes})
    return ["--set", "input.layout=omop"]


def as_meds(source: Path, folder: Path) -> list[str]:
    """Its files stay in order of date, which is the harder case: an extract usually sorts them by subject."""

    def write(part: str, rows: pa.Table, time: pa.Array, *code: pa.Array | str) -> None:
        def given(name: str, kind: pa.DataType) -> pa.Array:
            return rows[name] if name in rows.column_names else pa.nulls(len(rows), kind)

        columns = {
            "subject_id": _number(rows["patient_id"]),
            "time": time.cast(pa.timestamp("us")),
            "code": pc.binary_join_element_wise(*code, "/") if code else pa.repeat("MEDS_BIRTH", len(rows)),
            "numeric_value": given("value", pa.float64()).cast(pa.float32()),
            "upper_limit": given("upper_limit", pa.float64()),
            "visit_id": _number(given("encounter_id", pa.string())),
        }
        save(folder, "data", part, columns)

    for part, rows in _parts(source, "events"):
        write(f"events{part}", rows, rows["time"], rows["system"], rows["code"])
    for part, rows in _parts(source, "encounters"):
        write(f"visits{part}", rows, rows["start"], "Visit", rows["setting"])
    for part, rows in _parts(source, "patients"):
        write(f"births{part}", rows, rows["birth_date"])
        write(f"sexes{part}", rows, pa.nulls(len(rows)), "Gender", rows["sex"])
    for table in ("notes", "enrollment"):
        for part, rows in _parts(source, table):
            ids = {name: _number(rows[name]) for name in ("patient_id", "encounter_id") if name in rows.column_names}
            save(folder, table, part, dict(zip(rows.column_names, rows.columns, strict=True)) | ids)
    visits = ", ".join(f'{setting} = "Visit/{setting}"' for setting in _VISITS)
    return ["--set", "input.layout=meds", "--set", f"input.meds.encounter_codes={{{visits}}}"]


def as_site_tables(source: Path, folder: Path) -> list[str]:
    """A table for each domain, whose map has all that costs time: values, a filter, a second choice, a time of day."""
    types = {"ICD10CM": "10", "CPT4": "C4", "RXNORM": "RN", "LOINC": "LC"}
    for part, events in _parts(source, "events"):
        for domain, system in zip(*KINDS.to_pydict().values(), strict=True):
            rows = events.filter(pc.equal(events["domain"], domain))
            day = rows["time"].cast(pa.date32())
            seconds = pc.seconds_between(day.cast(rows["time"].type), rows["time"])
            columns = {"mrn": rows["patient_id"], "csn": rows["encounter_id"], "day": day, "clock": seconds}
            columns |= {"filed": day, "cd": rows["code"], "cd_type": pa.repeat(types[system], len(rows))}
            values = {"result": rows["value"], "high": rows["upper_limit"]} if domain == "measurement" else {}
            save(folder, domain, part, columns | values | {"status": pa.repeat("F", len(rows))})
    for table in ("encounters", "notes", "patients", "enrollment"):
        shutil.copytree(source / table, folder / table)
    columns = (
        'patient_id="mrn", encounter_id="csn", code="cd", system="cd_type", time=[{date="day", time="clock"}, "filed"]'
    )
    settings = [
        f"input.tables.{domain}.{key}"
        for domain, system in zip(*KINDS.to_pydict().values(), strict=True)
        for key in (
            "into=events",
            f"columns={{{columns}" + (', value="result", upper_limit="high"}' if domain == "measurement" else "}"),
            f"constants.domain={domain}",
            f'values.system.{system}=["{types[system]}"]',
            "where=status = 'F'",
        )
    ]
    return [word for setting in settings for word in ("--set", setting)]


def _parts(source: Path, table: str) -> Iterator[tuple[str, pa.Table]]:
    return ((path.stem, pq.read_table(path)) for path in sorted((source / table).iterdir()))


def _number(ids: pa.Array) -> pa.Array:
    return pc.utf8_slice_codeunits(ids, 1).cast(pa.int64())


def _omop_ids(rows: pa.Table) -> dict[str, pa.Array]:
    return {"person_id": _number(rows["patient_id"]), "visit_occurrence_id": _number(rows["encounter_id"])}


def _dated(prefix: str, times: pa.Array) -> dict[str, pa.Array]:
    return {f"{prefix}_date": times.cast(pa.date32()), f"{prefix}_datetime": times}
