"""The build, one encounter at a time in plain pandas. It shares no code with the product."""

import math
from collections import Counter
from types import SimpleNamespace

import pandas as pd

from tests.features.events.warehouses import SENTENCES

DAY = pd.Timedelta(days=1)


def slow_build(tables, config):
    """`config` is the TOML document. Returns the rows by id, and how many encounters are left after each rule.

    Its expressions must also be Python, in which NaN stands for null.
    """
    tables = {name: table.drop_duplicates().copy() for name, table in tables.items()}
    tables["notes"] = _whole_notes(tables["notes"], config.get("notes", {}).get("skip_types", []))
    events, notes, encounters = tables["events"], tables["notes"], tables["encounters"]
    for table, column in ((events, "time"), (notes, "time"), (encounters, "start")):
        table["day"] = table[column].dt.normalize()
    encounters["last_day"] = encounters.get("end", encounters.start).dt.normalize().fillna(encounters.day)
    for table in (events, notes):
        table["setting"] = table.encounter_id.map(encounters.set_index("encounter_id").setting)
    events["code"] = [_spelled(*pair) for pair in zip(events.system, events.code, strict=True)]
    for name, code_set in config["code_sets"].items():
        events[name] = [_is_in(code_set, event) for event in events.itertuples()]
    for concept in config["concepts"]:
        sentences = [sentence for sentence, affirmed in SENTENCES.items() if affirmed == concept]
        notes[concept] = [sum(text.count(sentence) for sentence in sentences) for text in notes.text]
    encounters = encounters.merge(tables["patients"], on="patient_id")
    encounters["age"] = list(map(_age, encounters.birth_date, encounters.day))
    rows = [SimpleNamespace(**row) for row in encounters.sort_values(["start", "encounter_id"]).to_dict("records")]
    chosen, remaining = _cohort(tables, config, rows)
    by_patient = config.get("cohort", {}).get("unit") == "patient"
    return {row.patient_id if by_patient else row.encounter_id: _row(tables, config, row) for row in chosen}, remaining


def _whole_notes(notes, skipped):
    if "line" in notes:
        texts = notes.sort_values("line").groupby("note_id").text.agg(" ".join)
        notes = notes.drop_duplicates("note_id").assign(text=lambda first: first.note_id.map(texts))
    return notes[~notes.type.str.lower().isin(map(str.lower, skipped))].copy() if skipped else notes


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
        return own[own.encounter_id.isin([member.encounter_id for member in row.episode])]
    end = max(member.last_day for member in row.episode)
    first = end - window["before_end"] * DAY if "before_end" in window else row.day - window.get("before", 0) * DAY
    last = end + window["after_end"] * DAY if "after_end" in window else row.day + window.get("after", 0) * DAY
    return own[own.day.between(first, last)]


def _window(config):
    cohort = config.get("cohort", {})
    return cohort.get("window", "record" if cohort.get("unit") == "patient" else "encounter")


def _join_episodes(rows, rules):
    """Give each encounter the list of those in its episode."""
    latest = {}
    for row in rows:
        row.episode = [row]
        if "episode_gap_days" in rules and row.setting in rules.get("episode_settings", ["inpatient", "emergency"]):
            earlier = latest.get(row.patient_id, [])
            if any((row.day - member.last_day).days <= rules["episode_gap_days"] for member in earlier):
                earlier.append(row)
                row.episode = earlier
            latest[row.patient_id] = row.episode


def _cohort(tables, config, rows):
    rules, events = config.get("cohort", {}), tables["events"]

    def has(row, names, window):
        return _within(events, row, window)[names].any(axis=None)

    def meets(row, rule):
        own = _narrowed(events[events.encounter_id == row.encounter_id], {"position": rule.get("position")})
        return (
            row.setting in rule.get("settings", [row.setting])
            and ("codes" not in rule or own[rule["codes"]].any(axis=None))
            and all(has(row, names, {}) for names in rule.get("same_day", []))
        )

    def enters(row):
        met = (n for n, rule in enumerate(rules["entry"], 1) if any(meets(member, rule) for member in row.episode))
        row.entry_rule = next((rules["entry"][n - 1].get("name", f"number {n}") for n in met), None)
        return row.entry_rule is not None

    def is_enrolled(row):
        spans = tables["enrollment"][tables["enrollment"].patient_id == row.patient_id]

        def is_covered(day):
            if ((spans.start <= day) & (day <= spans.end)).any():
                return True
            gap = spans.start[spans.start > day].min() - spans.end[spans.end < day].max()
            return pd.notna(gap) and gap.days - 1 <= rules.get("enrollment_gap_days", 0)

        offsets = range(-rules["enrolled_days_before"], rules["enrolled_days_after"] + 1)
        return all(is_covered(row.day + offset * DAY) for offset in offsets)

    def first_by(key):
        firsts = {key(row): row.encounter_id for row in reversed(rows)}
        return lambda row: firsts[key(row)] == row.encounter_id

    def keep(stays):
        rows[:] = filter(stays, list(rows))
        remaining.append(len(rows))

    remaining = [len(rows)]
    _join_episodes(rows, rules)
    if "entry" in rules:
        keep(enters)
    if "episode_gap_days" in rules:
        keep(lambda row: row.episode[0] is row)
    if "entry" in rules:
        keep(first_by(lambda row: (row.patient_id, row.day)))
    if "start" in rules:
        keep(lambda row: rules["start"] <= row.day.date() <= rules["end"])
    if "min_age" in rules:
        keep(lambda row: rules["min_age"] <= row.age <= rules["max_age"])
    if "enrolled_days_before" in rules:
        keep(is_enrolled)
    if washout := rules.get("washout"):
        keep(lambda row: not has(row, washout["codes"], {"before": washout["days"], "after": -1}))
    for rule in rules.get("exclude", []):
        keep(lambda row, rule=rule: not has(row, rule["codes"], rule.get("window", _window(config))))
    if "where" in rules:
        keep(lambda row: eval(rules["where"], {"age": row.age}, _quantities(tables, config, row)))
    if rules.get("unit") == "patient":
        keep(first_by(lambda row: row.patient_id))
    return rows, remaining


def _quantities(tables, config, row):
    """The variables, and then the labels. Each may use those before it."""
    values = {}
    for name, its in (config.get("variables", {}) | config["labels"]).items():
        if "expr" in its:
            value = eval(its["expr"], {}, values)
        else:
            records = _within(tables["events" if "codes" in its else "notes"], row, its.get("window", _window(config)))
            value = _measure(_narrowed(records, its), its)
        value = its.get("fill", math.nan) if math.isnan(value) else value
        if its.get("kind") == "binary":
            value = value < its["below"] if "below" in its else value > its.get("above", 0)
        values[name] = 0.0 if "kind" in its and math.isnan(value) else float(value)
    return values


def _row(tables, config, row):
    events, notes, encounters = (
        _within(tables[name], row, _window(config)) for name in ("events", "notes", "encounters")
    )
    values, labels, variables = _quantities(tables, config, row), config["labels"], config.get("variables", {})
    feeding = [*labels.values(), *(its for name, its in variables.items() if name in str(list(labels.values())))]
    used = {name for its in feeding for name in its.get("codes", its.get("concepts", []))}
    settings = config.get("features", {})
    rollup = settings.get("rollup", {})
    features = Counter({"age": row.age, f"sex={row.sex}": 1})
    for _, event in events.iterrows():
        if not any(event[name] for name in config["code_sets"] if name in used):
            code = event.code[: rollup[event.system]] + "*" if event.system in rollup else event.code
            features[f"{event.domain}:{event.system.upper()}:{code}"] += 1
    features.update({f"concept:{name}": notes[name].sum() for name in config["concepts"] if name not in used})

    acuity = ["inpatient", "emergency", "outpatient"]
    facts = vars(row) | {"setting": min((member.setting for member in row.episode), key=acuity.index)} | values
    texts = {
        name: f"{its:g}" if name in values else str(its)
        for name, its in facts.items()
        if name != "episode" and pd.notna(its)
    }
    features.update(f"{name}={texts[name]}" for name in settings.get("categorical", []) if name in texts)
    features = dict(+features) | {name: facts[name] for name in settings.get("numeric", []) if facts[name] != 0}
    groups = ["sex", "age", "setting", *config.get("evaluate", {}).get("by", []), *variables]
    utilization = {"notes": len(notes), "encounters": len(encounters), "days": len({*events.day, *notes.day})}
    return {
        "labels": {name: values[name] for name in labels},
        "features": features,
        "groups": {name: texts[name] for name in groups if name in texts},
        "utilization": utilization[config["input"]["utilization"]],
    }


def _narrowed(records, its):
    if "settings" in its:
        records = records[records.setting.isin(its["settings"])]
    if its.get("position"):
        records = records[records.position.str.lower() == its["position"]]
    if "results" in its:
        records = records[records.result.str.lower().str.replace("  ", " ").isin(map(str.lower, its["results"]))]
    return records


def _measure(records, its):
    weights = records[its.get("codes") or its["concepts"]]
    matched, measure = records[weights.any(axis=1)], its.get("measure", "count")
    if matched.empty and "kind" not in its:
        return math.nan
    if measure == "count":
        return len(matched) if "codes" in its else weights.to_numpy().sum()
    if measure in ("days", "encounters", "notes"):
        return matched[{"days": "day", "encounters": "encounter_id", "notes": "note_id"}[measure]].nunique()
    if measure == "max_over_limit":
        return (matched.value / matched.upper_limit).max()
    values = matched.sort_values(["time", "value"]).value.dropna().tolist() or [math.nan]
    return {"max": max(values), "min": min(values), "first": values[0], "last": values[-1]}[measure]
