"""A canonical warehouse, written again as an ETL would write it in another data model."""

import numpy as np
import pandas as pd
import pyreadstat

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


def sas_days(times):
    return (pd.to_datetime(times).dt.normalize() - pd.Timestamp("1960-01-01")).dt.days


def sas_seconds(times):
    return (times - times.dt.normalize()).dt.total_seconds()


def by_domain(events):
    """The events of the four domains that both data models have, each with a number that no other has."""
    events = events.reset_index(drop=True).assign(number=np.arange(len(events)), system=events.system.str.upper().array)
    return (events[events.domain == domain] for domain in ("condition", "procedure", "drug", "measurement"))


def as_sentinel(tables):
    """Version 8.0, with dates and times as SAS's bare numbers, and half of the labs converted from another unit."""
    encounters, people, spans = (tables[name] for name in ("encounters", "patients", "enrollment"))
    conditions, procedures, drugs, labs = by_domain(tables["events"])
    # The model has no place for an injection's HCPCS code but among the procedures.
    procedures, drugs = pd.concat([procedures, drugs[drugs.system == "HCPCS"]]), drugs[drugs.system != "HCPCS"]
    types = {"ICD9CM": "09", "ICD10CM": "10", "ICD10PCS": "10", "CPT4": "C4", "HCPCS": "HC", "RXNORM": "RN"}

    def coded(rows, date, code, kind):
        ids = {"PatID": rows.patient_id, "EncounterID": rows.encounter_id, "ProviderID": rows.number}
        codes = {code: rows.code.str.replace(".", ""), kind: rows.system.map(types).fillna("OT")}
        return pd.DataFrame(ids | {date: sas_days(rows.time)} | codes)

    factor = np.where(labs.number % 2, 4, 1)
    visit = {"PatID": encounters.patient_id, "EncounterID": encounters.encounter_id}
    kinds = encounters.setting.map({"inpatient": "IP", "emergency": "ED", "outpatient": "AV", "other": "IS"})
    ends = sas_days(encounters.get("end", encounters.start)).where(kinds != "AV")
    return {
        "encounter": pd.DataFrame(visit | {"ADate": sas_days(encounters.start), "DDate": ends, "EncType": kinds}),
        "diagnosis": coded(conditions, "ADate", "DX", "Dx_Codetype"),
        "procedure": coded(procedures, "ADate", "PX", "PX_CodeType"),
        "prescribing": coded(drugs, "OrderDate", "Rx", "Rx_CodeType"),
        "lab_result": pd.DataFrame(
            {
                "PatID": labs.patient_id,
                "LabID": labs.number,
                "LOINC": labs.code,
                "Lab_dt": sas_days(labs.time).where(labs.number % 3 > 0),
                "Lab_tm": sas_seconds(labs.time),
                "Result_dt": sas_days(labs.time) + np.where(labs.number % 3, 40, 0),
                "Orig_Result": (labs.value / factor).astype(str),
                "Orig_Result_unit": np.where(factor == 1, "U/L", "U/250mL"),
                "MS_Result_N": labs.value,
                "MS_Result_unit": "U/L",
                "Modifier": "EQ",
                "Norm_Range_high": (labs.upper_limit / factor).astype(str),
            }
        ),
        "demographic": pd.DataFrame(
            {"PatID": people.patient_id, "Birth_Date": sas_days(people.birth_date), "Sex": people.sex}
        ),
        "enrollment": pd.DataFrame(
            {"PatID": spans.patient_id, "Enr_Start": sas_days(spans.start), "Enr_End": sas_days(spans.end)}
        ).assign(MedCov="Y"),
        "notes": tables["notes"],
    }


def as_pcornet(tables):
    encounters, people, spans = (tables[name] for name in ("encounters", "patients", "enrollment"))
    conditions, procedures, drugs, labs = by_domain(tables["events"])
    procedures, drugs = pd.concat([procedures, drugs[drugs.system == "HCPCS"]]), drugs[drugs.system != "HCPCS"]
    types = {"ICD9CM": "09", "ICD10CM": "10", "ICD10PCS": "10", "CPT4": "CH", "HCPCS": "CH", "RXNORM": "RX"}

    def day(times):
        return pd.to_datetime(times).dt.date

    def moment(prefix, times):
        return {f"{prefix}_DATE": day(times), f"{prefix}_TIME": times.dt.strftime("%H:%M")}

    def table(rows, key, columns):
        ids = {"PATID": rows.patient_id, "ENCOUNTERID": rows.encounter_id}
        return pd.DataFrame(ids | ({key: rows.number} if key else {}) | columns)

    def coded(rows, prefix):
        dates = {f"{prefix}_DATE": day(rows.time).where(rows.number % 2 == 0, None), "ADMIT_DATE": day(rows.time)}
        return dates | {prefix: rows.code, f"{prefix}_TYPE": rows.system.map(types).fillna("OT")}

    kinds = encounters.setting.map({"inpatient": "EI", "emergency": "ED", "outpatient": "TH", "other": "OS"})
    stay = moment("ADMIT", encounters.start) | moment("DISCHARGE", encounters.get("end", encounters.start))
    given = {"MEDADMIN_CODE": drugs.code, "MEDADMIN_TYPE": drugs.system.map(types).fillna("OT")}
    result = {"LAB_LOINC": labs.code, "RESULT_NUM": labs.value, "NORM_RANGE_HIGH": labs.upper_limit.astype(str)}
    return {
        "ENCOUNTER": table(encounters, None, stay | {"ENC_TYPE": kinds}),
        "DIAGNOSIS": table(conditions, "DIAGNOSISID", coded(conditions, "DX")),
        "PROCEDURES": table(procedures, "PROCEDURESID", coded(procedures, "PX")),
        "MED_ADMIN": table(drugs, "MEDADMINID", moment("MEDADMIN_START", drugs.time) | given),
        "LAB_RESULT_CM": table(labs, "LAB_RESULT_CM_ID", moment("SPECIMEN", labs.time) | result),
        "DEMOGRAPHIC": pd.DataFrame(
            {"PATID": people.patient_id, "BIRTH_DATE": day(people.birth_date), "SEX": people.sex}
        ),
        "ENROLLMENT": pd.DataFrame(
            {"PATID": spans.patient_id, "ENR_START_DATE": day(spans.start), "ENR_END_DATE": day(spans.end)}
        ).assign(ENR_BASIS="I"),
        "notes": tables["notes"],
    }


def as_vdw(tables):
    """The tables that conf/vdw.toml expects."""
    sentinel = as_sentinel(tables)
    names = {"PatID": "mrn", "EncounterID": "enc_id", "Sex": "sex_admin", "OrderDate": "rxdate", "Rx": "ndc"}
    names |= {"Orig_Result": "result_c", "Orig_Result_unit": "result_unit", "Norm_Range_high": "normal_high_c"}
    vdw = {
        theirs: sentinel[ours].rename(columns=names)
        for theirs, ours in {
            "utilization": "encounter",
            "dx": "diagnosis",
            "px": "procedure",
            "rx": "prescribing",
            "lab": "lab_result",
            "demographic": "demographic",
            "enroll": "enrollment",
        }.items()
    }
    vdw["px"] = vdw["px"].replace({"PX_CodeType": {"HC": "H4"}}).assign(procdate=vdw["px"].ADate)
    return vdw


def save_as_transport_files(folder, tables):
    folder.mkdir(exist_ok=True)
    for name, table in tables.items():
        pyreadstat.write_xport(table, str(folder / f"{name}.xpt"), file_format_version=8)
    return folder
