"""More synthetic patients for the demo, each with one hospital stay: for kidney injury, bleeding or myocarditis.

They have what the other patients lack: earlier labs, vaccines, an emergency visit before the admission, the positions
of diagnoses, and types of note. There are a few thousand at most, so they are made on the driver.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from phenorm_spark.simulate.warehouse.population import CLOSINGS, OPENINGS, Code, Finding, logistic

CONDITIONS = _KIDNEY, _BLEED, _HEART = "acute_kidney_injury", "gi_bleeding", "myocarditis"
_CHARTS = 200
_DAY, _HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)


def _diagnosis(code: str) -> Code:
    return Code("condition", "ICD10CM", code)


def _procedure(code: str) -> Code:
    return Code("procedure", "CPT4", code)


def _lab(code: str) -> Code:
    return Code("measurement", "LOINC", code)


_FINDINGS = [
    Finding(
        _KIDNEY, -0.3, 1.4, "Assessment: acute kidney injury (AKI).", "No acute kidney injury.", _diagnosis("N17.9")
    ),
    Finding(_KIDNEY, -0.8, 1.1, "ARF is being followed with daily labs."),
    Finding(_KIDNEY, -0.2, 1.2, "The creatinine was elevated on the second day."),
    Finding(_KIDNEY, -0.9, 1.1, "Oliguria since the morning.", "No oliguria.", _diagnosis("R34")),
    Finding(_KIDNEY, -1.2, 0.9, "Hyperkalemia was treated.", "No hyperkalemia.", _diagnosis("E87.5")),
    Finding(_KIDNEY, -0.4, 0.6, "Looks dry, with dehydration.", "", _diagnosis("E86.0")),
    Finding(_KIDNEY, -1.0, 1.0, "Nephrology saw the patient.", "", _procedure("76770")),
    Finding(_KIDNEY, -0.6, -0.6, "Cellulitis of the shin.", "No cellulitis.", _diagnosis("L03.115")),
    Finding(_BLEED, 0.6, 1.2, "Assessment: gastrointestinal (GI) bleeding.", "No sign of gastrointestinal bleeding."),
    Finding(_BLEED, 0.2, 1.0, "Treated for a GI bleed.", "GI bleed was ruled out."),
    Finding(_BLEED, 0.0, 1.2, "Melena for two days.", "Denies melena or hematemesis."),
    Finding(_BLEED, -0.2, 1.3, "Endoscopy shows an ulcer.", "", _procedure("43255")),
    Finding(_BLEED, -0.7, 1.4, "Two units were transfused.", "", _procedure("36430")),
    Finding(_BLEED, -0.4, 1.0, "Pale, with anemia.", "No anemia.", _diagnosis("D62")),
    Finding(_BLEED, -0.9, -1.1, "Hemorrhoids on exam.", "No hemorrhoids.", _diagnosis("K64.8")),
    Finding(_BLEED, -1.3, -0.7, "Takes iron, which darkens the stool.", "", _diagnosis("D50.9")),
    Finding(_HEART, 0.6, 1.2, "Assessment: myocarditis.", "Myocarditis is unlikely."),
    Finding(_HEART, -0.4, 0.9, "The picture is that of myopericarditis."),
    Finding(_HEART, 1.0, 0.6, "Sharp chest pain since last night.", "No chest pain.", _diagnosis("R07.9")),
    Finding(_HEART, -0.4, 1.3, "The ECG has ST elevation.", "No ST elevation.", _diagnosis("R94.31")),
    Finding(_HEART, -0.7, 1.5, "MRI shows late gadolinium enhancement.", "", _procedure("75561")),
    Finding(_HEART, -0.3, 0.7, "Colchicine was given.", "", Code("drug", "RxNorm", "2683")),
    Finding(_HEART, -1.0, -1.2, "Tender ribs, as in costochondritis.", "", _diagnosis("M94.0")),
    Finding(_HEART, -1.2, -0.8, "Symptoms fit reflux.", "", _diagnosis("K21.9")),
]
# It is handed to everyone who is suspected of the condition.
_INSTRUCTIONS = {_KIDNEY: "About acute kidney injury.", _BLEED: "About GI bleed.", _HEART: "About myocarditis."}


def hospital_stays(patients: int, seed: int) -> dict[str, pd.DataFrame]:
    """These patients' rows of the canonical tables, and a simple random sample of charts for each condition."""
    random = np.random.default_rng([seed, 1])
    rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
    for number in range(patients):
        for table, row in _Patient(f"S{number:07}", CONDITIONS[number % len(CONDITIONS)], random).rows():
            rows[table].append(row)
    tables = {name: pd.DataFrame(its) for name, its in rows.items()}
    for name in (name for name in tables if name.startswith("gold_")):
        charts = tables[name].sample(min(_CHARTS, len(tables[name])), random_state=random).sort_index()
        tables[name] = charts.assign(weight=len(tables[name]) / len(charts))
    return tables


Row = tuple[str, dict[str, Any]]


class _Patient:
    def __init__(self, name: str, condition: str, random: np.random.Generator) -> None:
        self.name, self.condition, self.random = name, condition, random
        self.is_case = self._chance(0.5)
        # Everything recorded depends on the truth only through this, so no model can separate the cases.
        self.likeness = (1 if self.is_case else -1) + random.normal()
        self.start = pd.Timestamp("2021-03-01 08:00") + int(random.integers(730)) * _DAY
        self.nights = int(random.integers(2, 7))
        self.admission = f"{name}-2"
        self.first_encounter = f"{name}-1" if self._chance(0.7) else self.admission
        # Whether the shipped phenotype's rules admit the stay. Whatever draws a reason against it sets this.
        self.is_admitted = True

    def rows(self) -> Iterator[Row]:
        yield from self._person()
        yield from self._encounters()
        yield from {_KIDNEY: self._kidney, _BLEED: self._bleed, _HEART: self._heart}[self.condition]()
        yield from self._findings()
        if self.is_admitted:
            yield f"gold_{self.condition}", {"encounter_id": self.first_encounter, "label": int(self.is_case)}

    def _chance(self, chance: float) -> bool:
        return bool(self.random.random() < chance)

    def _is_left_out(self, chance: float) -> bool:
        is_drawn = self._chance(chance)
        self.is_admitted &= not is_drawn
        return is_drawn

    def _person(self) -> Iterator[Row]:
        age = self.random.uniform(*((13, 39) if self.condition == _HEART else (30, 88)))
        born, sex = self.start - int(age * 365.25) * _DAY, "M" if self._chance(0.55) else "F"
        yield "patients", {"patient_id": self.name, "birth_date": born.date(), "sex": sex}
        # A change of plan leaves a gap in some patients' cover.
        gap = 60 if self.condition == _BLEED and self._is_left_out(0.04) else int(self.random.choice([0, 0, 0, 30]))
        for first, last in ((-900, -100 - gap), (-99, 200)):
            start, end = ((self.start + days * _DAY).date() for days in (first, last))
            yield "enrollment", {"patient_id": self.name, "start": start, "end": end}

    def _encounters(self) -> Iterator[Row]:
        if self.first_encounter != self.admission:
            yield self._encounter(self.first_encounter, "emergency", self.start, 4 * _HOUR)
        yield self._encounter(self.admission, "inpatient", self.start + 4 * _HOUR, self.nights * _DAY)

    def _encounter(self, name: str, setting: str, start: pd.Timestamp, length: pd.Timedelta) -> Row:
        ids = {"encounter_id": name, "patient_id": self.name}
        return "encounters", ids | {"start": start, "end": start + length, "setting": setting, "site": "central"}

    def _event(self, code: Code, day: int = 0, encounter: str | None = None, **more: Any) -> Row:
        ids = {"patient_id": self.name, "encounter_id": encounter or (self.admission if day >= 0 else None)}
        return "events", ids | {"time": self.start + day * _DAY + 5 * _HOUR, **code._asdict(), **more}

    def _kidney(self) -> Iterator[Row]:
        random, creatinine = self.random, _lab("2160-0")
        baseline = 5.0 if self._is_left_out(0.02) else min(random.lognormal(0, 0.25), 3)
        if not self._is_left_out(0.08):
            day, visit = -int(random.integers(7, 366)), f"{self.name}-0"
            yield self._encounter(visit, "outpatient", self.start + day * _DAY, _HOUR)
            yield self._event(creatinine, day, visit, value=round(baseline, 2), upper_limit=1.2)
        peak = np.exp(max(0.33 + 0.22 * self.likeness + random.normal(0, 0.3), 0))
        for day in range(self.nights + 1):
            value = baseline * peak ** (1 / (1 + abs(day - 1)))
            yield self._event(creatinine, day, value=round(value, 2), upper_limit=1.2)
        if self._is_left_out(0.03):
            yield self._event(_diagnosis(random.choice(["N18.6", "Z94.0"])), -40)

    def _bleed(self) -> Iterator[Row]:
        position = "principal" if self._chance(logistic(np.array(1.1 * self.likeness)).item()) else "secondary"
        yield self._event(_diagnosis(self.random.choice(["K92.2", "K92.1", "K25.4", "K57.31"])), position=position)
        hemoglobin, fall = self.random.normal(11.5 - 0.7 * self.likeness, 1.2), 1.5 + 0.7 * self.likeness
        for day, value in enumerate([hemoglobin, hemoglobin - fall + self.random.normal(0, 0.6), hemoglobin - 0.5]):
            yield self._event(_lab("718-7"), day, value=round(max(value, 3.0), 1))
        if self._is_left_out(0.03):
            yield self._event(_diagnosis("S36.33XA"), position="secondary")

    def _heart(self) -> Iterator[Row]:
        position = "principal" if self._chance(logistic(np.array(0.9 * self.likeness)).item()) else "secondary"
        yield self._event(_diagnosis(self.random.choice(["I40.9", "I51.4", "I30.9"])), position=position)
        days = self.random.integers(30, 90) if self._is_left_out(0.1) else self.random.integers(1, 22)
        yield self._event(Code("drug", "CVX", self.random.choice(["207", "208"])), -int(days))
        yield self._event(_lab("94500-6"), result="Detected" if self._is_left_out(0.05) else "Not detected")
        if self._is_left_out(0.03):
            yield self._event(_diagnosis("U07.1"), -10)
        troponin = 0.04 * np.exp(0.6 + 1.3 * self.likeness + self.random.normal(0, 1.7))
        yield self._event(_lab("10839-9"), value=round(troponin, 3), upper_limit=0.04)

    def _findings(self) -> Iterator[Row]:
        findings = [finding for finding in _FINDINGS if finding.condition == self.condition]
        chances = logistic(np.array([finding.base + finding.slope * self.likeness for finding in findings]))
        has = self.random.random(len(findings)) < chances
        for finding in (finding for finding, has_it in zip(findings, has, strict=True) if has_it):
            if finding.code and self._chance(0.7):
                yield self._event(finding.code, int(self.random.integers(2)))
        texts = []
        for _ in range(1 + self.random.poisson(2)):
            said = (
                finding.affirmed if self._chance(0.6 if has_it else 0.03) else finding.denied * self._is_denied(has_it)
                for finding, has_it in zip(findings, has, strict=True)
            )
            texts.append(("Progress Note", " ".join(filter(None, said))))
        for place, (kind, text) in enumerate([*texts, ("Patient Instructions", _INSTRUCTIONS[self.condition])]):
            ids = {"note_id": f"{self.admission}-{place}", "patient_id": self.name, "encounter_id": self.admission}
            written = self.start + min(place, self.nights) * _DAY + 6 * _HOUR
            yield "notes", ids | {"time": written, "text": f"{OPENINGS[0][1]} {text} {CLOSINGS[-1][1]}", "type": kind}

    def _is_denied(self, has_it: bool) -> bool:
        return not has_it and self._chance(0.35)
