"""Synthetic patients: the findings and codes that they can have, their encounters, and whom each cohort admits."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

BLOCK_ENCOUNTERS = 2500
SETTINGS = ["emergency", "inpatient", "outpatient", "other"]
EMERGENCY, INPATIENT, OUTPATIENT, OTHER = range(4)
DAY = np.timedelta64(1, "D")
SECOND = np.timedelta64(1_000_000, "us")
HOUR = 3600 * SECOND
_STREAMS = ["population", "encounters", "events", "notes", "patients", "enrollment", "gold", "exposure"]


class Code(NamedTuple):
    domain: str
    system: str
    code: str


class Finding(NamedTuple):
    condition: str
    # The log odds of having it are `base + slope * likeness`; a look-alike has a negative slope.
    base: float
    slope: float
    affirmed: str
    denied: str = ""
    code: Code | None = None


def _diagnosis(code: str) -> Code:
    return Code("condition", "ICD10CM", code)


def _injection(code: str) -> Code:
    return Code("procedure", "HCPCS", code)


ANAPHYLAXIS_CODES = [_diagnosis(code) for code in ("T78.2XXA", "T78.00XA", "T78.01XA", "T88.6XXA")]
ALLERGY_CODE = _diagnosis("T78.40XA")
PANCREATITIS_CODES = [_diagnosis(code) for code in ("K85.90", "K85.10", "K85.20", "K85.80")]
CHRONIC_PANCREATITIS_CODE = _diagnosis("K86.1")
LIPASE = Code("measurement", "LOINC", "3040-3")
EPINEPHRINE = Code("drug", "RxNorm", "3992")
# The supporting codes of the anaphylaxis cohort's entry rules.
GROUP_1 = [_diagnosis("J98.01"), _injection("J1200")]
GROUP_2 = [_diagnosis("I95.9"), _injection("J0171")]

_A, _P = "anaphylaxis", "pancreatitis"
FINDINGS = [
    Finding(_A, 0.8, 1.1, "The picture is that of anaphylaxis.", "Anaphylaxis was ruled out."),
    Finding(_A, -0.4, 0.9, "Being seen for an anaphylactic reaction.", "Not an anaphylactic reaction."),
    Finding(_A, 0.3, 1.6, "Epinephrine was injected in the thigh.", "Did not require epinephrine.", GROUP_2[1]),
    Finding(_A, 0.2, 0.9, "Hives cover the trunk and arms.", "No hives are seen.", _diagnosis("L50.0")),
    Finding(_A, -0.6, 1.1, "Wheezing in both lungs.", "Lungs clear, without wheezing\nor stridor.", GROUP_1[0]),
    Finding(_A, -1.2, 1.3, "Hypotensive on arrival.", "Hypotension: none.", GROUP_2[0]),
    Finding(_A, -0.4, 1.0, "Reports throat tightness.", "Denies throat tightness or shortness of breath."),
    Finding(_A, -0.5, 0.7, "Marked lip swelling.", "There is no angioedema.", _diagnosis("T78.3XXA")),
    Finding(_A, -0.3, 0.8, "It began minutes after eating peanuts."),
    Finding(_A, 1.0, 0.3, "Diphenhydramine 50 mg was given.", "", GROUP_1[1]),
    Finding(_A, 0.0, 0.7, "Started on methylprednisolone and famotidine.", "", _injection("J2930")),
    Finding(_A, -1.2, -1.0, "Most likely a panic attack.", "No anxiety.", _diagnosis("F41.0")),
    Finding(_A, -1.0, -1.1, "A local reaction at the site of a bee sting.", "", _diagnosis("T63.441A")),
    Finding(_A, -1.5, -0.5, "Known asthma, using albuterol.", "No history of asthma.", _diagnosis("J45.909")),
    Finding(_P, 1.0, 1.0, "Assessment: acute pancreatitis.", "No evidence of acute\npancreatitis."),
    Finding(_P, -0.2, 0.7, "Care continues for pancreatitis.", "Pancreatitis is unlikely."),
    Finding(_P, 0.6, 0.9, "Severe epigastric pain since last night.", "No epigastric pain.", _diagnosis("R10.13")),
    Finding(_P, -0.5, 1.0, "The pain is radiating to the back.", "Denies pain radiating to the back."),
    Finding(_P, 0.3, 0.5, "Nausea and vomiting for a day.", "Denies nausea, vomiting or fever.", _diagnosis("R11.2")),
    Finding(_P, -0.7, 1.5, "CT shows peripancreatic stranding.", "CT is negative for peripancreatic fluid."),
    Finding(_P, -0.9, 0.7, "Ultrasound shows gallstones.", "Gallstones were not seen.", _diagnosis("K80.20")),
    Finding(_P, -1.0, 0.4, "Heavy alcohol use.", "Denies alcohol use.", _diagnosis("F10.10")),
    Finding(_P, 0.1, 1.1, "Kept NPO, on IV fluids.", "", _injection("J7120")),
    Finding(_P, -0.2, 0.6, "Hydromorphone eased the pain.", "", _injection("J1170")),
    Finding(_P, -1.0, -1.1, "Symptoms fit gastritis.", "No history of gastritis.", _diagnosis("K29.70")),
    Finding(_P, -1.5, -0.8, "Probably viral gastroenteritis.", "No diarrhea.", _diagnosis("A08.4")),
    Finding(_P, -1.8, -0.5, "Signs of cholecystitis.", "Cholecystitis was excluded.", _diagnosis("K81.0")),
]

# (chance in each note, sentence): written of anyone, whatever they have.
OPENINGS = [
    (1.0, "SYNTHETIC NOTE, of no real person.\nThe chart, the medication list and the vital signs were reviewed."),
    (0.5, "The history was taken from the patient, who is alert and answers questions readily."),
    (0.4, "Temperature 36.9 C, pulse regular. Heart sounds are normal and the skin is warm and dry."),
]
CLOSINGS = [
    (0.10, "Mother had anaphylaxis to shellfish."),
    (0.10, "Family history of pancreatitis and gallstones."),
    (0.05, "\n\nFamily history:\n- asthma\n- pancreatitis\n\n"),
    (0.15, "Return if hives, wheezing or other signs of anaphylaxis appear."),
    (0.10, "Counseled on the risk of pancreatitis."),
    (0.02, "Carries an EpiPen."),
    (0.02, "Had pancreatitis many years ago."),
    (0.5, "Home medicines continue at the same doses, and the plan was discussed in full."),
    (1.0, "Follow up with primary care as arranged."),
]


@dataclass(frozen=True)
class WarehouseSpec:
    encounters: int
    seed: int
    events_per_encounter: int
    vocabulary: int
    heavy_patient_events: int

    @property
    def blocks(self) -> int:
        return math.ceil(self.encounters / BLOCK_ENCOUNTERS)

    def generator(self, stream: str, block: int) -> np.random.Generator:
        return np.random.default_rng([_STREAMS.index(stream), block, self.seed])


def logistic(log_odds: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-log_odds))


def numbered(prefix: str, numbers: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pc.utf8_lpad(pa.array(numbers).cast(pa.string()), 7, "0"), "")


def places_within(sizes: np.ndarray) -> np.ndarray:
    """Number the members of consecutive groups of these sizes, from 0 in each group."""
    return np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)


class Population:
    """One block of patients and their encounters. A patient's first row is the index encounter, which a cohort admits.

    No cohort admits a later row. Those are follow-ups, but the second may be an earlier episode or a same-day transfer.
    """

    def __init__(self, spec: WarehouseSpec, block: int) -> None:
        self.first_number = block * BLOCK_ENCOUNTERS
        self.encounter_count = min(BLOCK_ENCOUNTERS, spec.encounters - self.first_number)
        random = spec.generator("population", block)
        self._draw_utilization(random)
        # The warehouse's first patient is in both cohorts, so that extra events can be heaped on one person.
        self._in_both = (np.arange(self.size) == 0) & (block == 0)
        self._draw_conditions(random)
        self._draw_circumstances(random)
        self._draw_encounters(random)

    def _draw_utilization(self, random: np.random.Generator) -> None:
        """Draw how much care each patient uses. It drives visits and notes, and is independent of the truth."""
        utilization = random.lognormal(-0.18, 0.6, self.encounter_count)
        visits = 1 + random.poisson(1.9 * utilization)
        self.size = int(np.searchsorted(visits.cumsum(), self.encounter_count)) + 1
        self.utilization, self.visits = utilization[: self.size], visits[: self.size]
        self.visits[-1] -= self.visits.sum() - self.encounter_count

    def _draw_conditions(self, random: np.random.Generator) -> None:
        draw = random.random(self.size)
        self.suspected = {"anaphylaxis": (draw < 0.5) | self._in_both, "pancreatitis": (draw > 0.57) | self._in_both}
        self.is_case = random.random(self.size) < 0.55
        # Everything recorded depends on the truth only through this, so no model can separate the cases.
        self.likeness = np.where(self.is_case, 1.0, -1.0) + random.normal(size=self.size)
        base, slope = np.array([(finding.base, finding.slope) for finding in FINDINGS]).T
        self.relevant = np.column_stack([self.suspected[finding.condition] for finding in FINDINGS])
        chance = logistic(base + slope * self.likeness[:, None])
        self.has = self.relevant & (random.random(chance.shape) < chance)
        self.coded = self.has & (random.random(chance.shape) < 0.6)

    def _draw_circumstances(self, random: np.random.Generator) -> None:
        def some(share: float) -> np.ndarray:
            return (random.random(self.size) < share) & ~self._in_both

        self.too_young, self.too_late, self.newly_enrolled = some(0.03), some(0.03), some(0.05)
        self.had_earlier_episode = some(0.06) & (self.visits > 1)
        self.index_setting = random.choice(4, self.size, p=[0.5, 0.22, 0.26, 0.02])
        self.index_setting[self._in_both] = EMERGENCY
        self.coded_as_allergy = some(0.12)
        self.transferred = some(0.08) & (self.visits > 1) & (self.index_setting == EMERGENCY)
        self.transferred &= ~self.had_earlier_episode & ~self.coded_as_allergy
        study_days = np.where(self.suspected["pancreatitis"], 1400, 2600)
        days = np.where(self.too_late, random.integers(2700, 2900, self.size), random.integers(0, study_days))
        self.index_day = np.datetime64("2016-01-15") + days * DAY

    def _draw_encounters(self, random: np.random.Generator) -> None:
        count = self.encounter_count
        self.patient = patient = np.repeat(np.arange(self.size), self.visits)
        self.index_row = self.visits.cumsum() - self.visits
        place = places_within(self.visits)
        self.is_index = place == 0
        self.is_earlier = (place == 1) & self.had_earlier_episode[patient]
        self.is_transfer = (place == 1) & self.transferred[patient]
        days = np.select(
            [self.is_index, self.is_earlier], [0, -random.integers(15, 61, count)], random.integers(1, 21, count)
        )
        # Early enough that an encounter's records, and a transfer's, fall on the same day.
        self.start = self.index_day[patient] + days * DAY + 7 * HOUR + random.integers(0, 600, count) * 60 * SECOND
        self.start[self.is_transfer] = self.start[self.index_row[patient[self.is_transfer]]] + 3 * HOUR
        self.setting = np.select(
            [self.is_index, self.is_transfer], [self.index_setting[patient], INPATIENT], OUTPATIENT
        )

    @cached_property
    def patient_ids(self) -> pa.Array:
        return numbered("P", self.first_number + np.arange(self.size))

    @cached_property
    def encounter_ids(self) -> pa.Array:
        return numbered("E", self.first_number + np.arange(self.encounter_count))

    def was_coded(self, codes: list[Code]) -> np.ndarray:
        return np.asarray(self.coded[:, [finding.code in codes for finding in FINDINGS]].any(axis=1))

    def admitted(self, condition: str) -> np.ndarray:
        """The patients whose index encounter is in the cohort of the condition's shipped config."""
        eligible = self.suspected[condition] & ~(self.too_young | self.too_late | self.had_earlier_episode)
        if condition == "pancreatitis":
            return eligible & ~self.newly_enrolled & (self.index_setting != OTHER)
        group_1, group_2 = self.was_coded(GROUP_1), self.was_coded(GROUP_2)
        in_hospital = self.index_setting <= INPATIENT
        by_anaphylaxis_code = in_hospital | ((self.index_setting == OUTPATIENT) & (group_1 | group_2))
        return eligible & np.where(self.coded_as_allergy, in_hospital & group_1 & group_2, by_anaphylaxis_code)
