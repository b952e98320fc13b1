"""The build, one encounter at a time in plain pandas. It shares no code with the product."""

from collections import Counter

import pandas as pd

from tests.features.events.warehouses import SENTENCES


def slow_build(tables, config):
    """`config` is the TOML document. Returns the rows by id, and how many encounters are left after each rule."""
    tables = {name: table.drop_duplicates().copy() for name, table in tables.items()}
    events, notes, encounters = tables["events"], tables["notes"], tables["encounters"]
    for table, column in ((events, "time"), (notes, "time"), (encounters, "start")):
        table["day"] = table[column].dt.normalize()
    events["code"] = [_spelled(*pair) for pair in zip(events.system, events.code, strict=True)]
    for name, code_set in config["code_sets"].items():
        events[name] = [_is_in(code_set, event) for event in events.itertuples()]
    for concept in config["concepts"]:
        sentences = [sentence for sentence, affirmed in SENTENCES.items() if affirmed == concept]
        notes[concept] = [sum(text.count(sentence) for sentence in sentences) for text in notes.text]
    people = tables["patients"].set_index("patient_id")
    encounters["sex"] = people.sex[encounters.patient_id].to_numpy()
    encounters["age"] = list(map(_age, people.birth_date[encounters.patient_id], encounters.day))
    chosen, remaining = _cohort(tables, config.get("cohort", {}))
    by_patient = config.get("cohort", {}).get("unit") == "patient"
    return {row.patient_id if by_patient else row.encounter_id: _row(tables, config, row) for row in chosen}, remaining


def _spelled(system, code):
    return code.replace(".", "").upper() if system.startswith("ICD") else code


def _is_in(code_set, event):
    listed = [_spelled(event.system, code) for code in code_set.get(event.domain, {}).get(event.system, [])]
    return any(event.code.startswith(code[:-1]) if code.endswith("*") else event.code == code for code in listed)


def _age(born, day):
    return day.year - born.year - ((day.month, day.day) < (born.month, born.day))


def _within(table, row, window):
    own = table[table.patient_id == row.patient_id]
    if window == "record":
        return own
    if window == "encounter":
        return own[own.encounter_id == row.encounter_id]
    return own[(own.day - row.day).dt.days.between(-window["before"], window["after"])]


def _cohort(tables, rules):
    def has(row, names, window):
        return _within(tables["events"], row, window)[names].any(axis=None)

    def enters(row, rule):
        return (
            row.setting in rule.get("settings", [row.setting])
            and ("codes" not in rule or has(row, rule["codes"], "encounter"))
            and all(has(row, names, {"before": 0, "after": 0}) for names in rule.get("same_day", []))
        )

    def is_enrolled(row):
        spans = tables["enrollment"][tables["enrollment"].patient_id == row.patient_id]
        offsets = range(-rules["enrolled_days_before"], rules["enrolled_days_after"] + 1)
        days = [row.day + pd.Timedelta(days=offset) for offset in offsets]
        return all(((spans.start <= day) & (day <= spans.end)).any() for day in days)

    def first_by(key):
        firsts = {key(row): row.encounter_id for row in reversed(rows)}
        return lambda row: firsts[key(row)] == row.encounter_id

    def keep(stays):
        rows[:] = filter(stays, list(rows))
        remaining.append(len(rows))

    rows = list(tables["encounters"].sort_values(["start", "encounter_id"]).itertuples())
    remaining = [len(rows)]
    if "entry" in rules:
        keep(lambda row: any(enters(row, rule) for rule in rules["entry"]))
        keep(first_by(lambda row: (row.patient_id, row.day)))
    if "start" in rules:
        keep(lambda row: rules["start"] <= row.day.date() <= rules["end"])
    if "min_age" in rules:
        keep(lambda row: rules["min_age"] <= row.age <= rules["max_age"])
    if "enrolled_days_before" in rules:
        keep(is_enrolled)
    if washout := rules.get("washout"):
        keep(lambda row: not has(row, washout["codes"], {"before": washout["days"], "after": -1}))
    if rules.get("unit") == "patient":
        keep(first_by(lambda row: row.patient_id))
    return rows, remaining


def _row(tables, config, row):
    cohort, labels = config.get("cohort", {}), config["labels"]
    window = cohort.get("window", "record" if cohort.get("unit") == "patient" else "encounter")
    events, notes, encounters = (_within(tables[name], row, window) for name in ("events", "notes", "encounters"))
    values = {}
    for name, label in labels.items():
        if "expr" in label:
            value = pd.eval(label["expr"], local_dict=values, engine="python")
        else:
            records = _within(tables["events" if "codes" in label else "notes"], row, label.get("window", window))
            value = _measure(records, label)
        values[name] = float(value > label.get("above", 0) if label["kind"] == "binary" else value)

    used = {name for label in labels.values() for name in label.get("codes", label.get("concepts", []))}
    rollup = config.get("features", {}).get("rollup", {})
    features = Counter({"age": row.age, f"sex={row.sex}": 1})
    for _, event in events.iterrows():
        if not any(event[name] for name in config["code_sets"] if name in used):
            code = event.code[: rollup[event.system]] + "*" if event.system in rollup else event.code
            features[f"{event.domain}:{event.system.upper()}:{code}"] += 1
    features.update({f"concept:{name}": notes[name].sum() for name in config["concepts"] if name not in used})
    utilization = {"notes": len(notes), "encounters": len(encounters), "days": len({*events.day, *notes.day})}
    return {"labels": values, "features": dict(+features), "utilization": utilization[config["input"]["utilization"]]}


def _measure(records, label):
    weights = records[label.get("codes") or label["concepts"]]
    matched, measure = records[weights.any(axis=1)], label.get("measure", "count")
    if measure == "count":
        return len(matched) if "codes" in label else weights.to_numpy().sum()
    if measure in ("days", "encounters", "notes"):
        return matched[{"days": "day", "encounters": "encounter_id", "notes": "note_id"}[measure]].nunique()
    values = (matched.value if measure == "max" else matched.value / matched.upper_limit).dropna()
    return max(values, default=0)
