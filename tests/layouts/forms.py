"""A canonical warehouse, written again as an ETL would write it in OMOP or in MEDS."""

import numpy as np
import pandas as pd

# Each OMOP event table, with what its concept columns and its date columns start with.
EVENT_TABLES = {
    "condition_occurrence": ("condition", "condition_start"),
    "procedure_occurrence": ("procedure", "procedure"),
    "drug_exposure": ("drug", "drug_exposure_start"),
    "measurement": ("measurement", "measurement"),
    "observation": ("observation", "observation"),
    "device_exposure": ("device", "device_exposure_start"),
}
# Each setting's own concept, then one below it.
VISITS = {"inpatient": (9201, 8971), "emergency": (9203, 581381), "outpatient": (9202, 38004207), "other": (0, 581476)}
ATHENA_NAMES = {"RXNORM": "RxNorm"}


def vocabulary_of(domain, system):
    return "ICD9Proc" if (domain, system) == ("procedure", "ICD9CM") else ATHENA_NAMES.get(system, system)


def dated(prefix, times):
    return {f"{prefix}_date": times.dt.date, f"{prefix}_datetime": times}


def as_omop(tables, seed):
    """A source code maps to up to two standard concepts, each in any table. The ids must be whole numbers."""
    random = np.random.default_rng(seed)
    encounters, events, notes, people, spans = (
        tables[name] for name in ("encounters", "events", "notes", "patients", "enrollment")
    )
    events = events.assign(vocabulary=list(map(vocabulary_of, events.domain, events.system)))
    concepts, mappings = [], []
    for source, (vocabulary, code) in enumerate(events.groupby(["vocabulary", "code"]).groups, 1):
        # Every other name opens a quote that the next one seems to close.
        name = f'"Code {source}' if source % 2 else f'Needle, {source}"'
        concepts.append((source, name, vocabulary, code))
        standards = [source] if vocabulary == "LOINC" else [[0], [10**6 + source], [10**6 + source, 10**7 + source]]
        for standard in standards if vocabulary == "LOINC" else standards[random.integers(3)]:
            table = "measurement" if vocabulary == "LOINC" else random.choice(list(EVENT_TABLES))
            mappings.append((vocabulary, code, source, standard, table))
            concepts += [(standard, "Standard", "SNOMED", f"9{standard}")] * (standard not in (0, source))
    mapped = events.merge(pd.DataFrame(mappings, columns=["vocabulary", "code", "source", "standard", "table"]))
    omop = {}
    for table, (coded, when) in EVENT_TABLES.items():
        rows = mapped[mapped.table == table]
        values = {"value_as_number": rows.value, "range_high": rows.upper_limit} if table == "measurement" else {}
        omop[table] = pd.DataFrame(
            {
                f"{table}_id": rows.index,
                "person_id": rows.patient_id,
                "visit_occurrence_id": rows.encounter_id.fillna(0) if table == "observation" else rows.encounter_id,
                f"{coded}_concept_id": rows.standard,
                f"{coded}_source_concept_id": rows.source,
                f"{coded}_source_value": rows.code,
                **dated(when, rows.time),
                **values,
            }
        )
    visits = {
        "visit_occurrence_id": encounters.encounter_id,
        "person_id": encounters.patient_id,
        "visit_concept_id": [random.choice(VISITS[setting]) for setting in encounters.setting],
    }
    note = {"note_id": notes.note_id, "person_id": notes.patient_id, "visit_occurrence_id": notes.encounter_id}
    born = {f"{part}_of_birth": getattr(people.birth_date.dt, part) for part in ("year", "month", "day")}
    sexes = people.sex.map({"F": 8532, "M": 8507})
    period = {f"observation_period_{side}_date": spans[side] for side in ("start", "end")}
    lines = [("concept_id", "concept_name", "vocabulary_id", "concept_code"), *concepts]
    return omop | {
        "visit_occurrence": pd.DataFrame(visits | dated("visit_start", encounters.start)),
        "note": pd.DataFrame({**note, **dated("note", notes.time), "note_text": notes.text}),
        "person": pd.DataFrame({"person_id": people.patient_id, "gender_concept_id": sexes, **born}),
        "observation_period": pd.DataFrame({"person_id": spans.patient_id, **period}),
        "CONCEPT": "\n".join("\t".join(map(str, line)) for line in lines),
        "concept_ancestor": pd.DataFrame(VISITS.values(), columns=["ancestor_concept_id", "descendant_concept_id"]),
    }


def as_meds(tables):
    """Records name their stay in visit_id. Those of no encounter have an id that no stay has."""
    encounters, events, people = (tables[name] for name in ("encounters", "events", "patients"))
    vocabularies = list(map(vocabulary_of, events.domain, events.system))
    parts = [
        people.assign(time=people.birth_date, code="MEDS_BIRTH"),
        people.assign(code="Gender/" + people.sex),
        encounters.assign(time=encounters.start, code="Visit/" + encounters.setting),
        events.assign(code=vocabularies + ("/" + events.code), encounter_id=events.encounter_id.fillna(-2)),
    ]
    names = {"patient_id": "subject_id", "encounter_id": "visit_id", "value": "numeric_value"}
    data = pd.concat(parts)[[*names, "time", "code", "upper_limit"]].rename(columns=names)
    return {"data": data, "notes": tables["notes"], "enrollment": tables["enrollment"]}
