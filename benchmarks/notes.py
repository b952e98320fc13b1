"""How well notes are read, and how fast on one core with 1,000 terms: python -m benchmarks notes"""

import random
import re
import textwrap
import time
from collections.abc import Callable, Sequence

from phenorm_spark.text import MentionFinder
from tests.text.labelled import judge, labelled_notes, precision_recall_f1

_QUALITIES = "acute chronic severe mild recurrent diffuse focal bilateral left right".split()  # noqa: SIM905
_SITES = "chest abdominal back joint neck skin lung renal hepatic pelvic".split()  # noqa: SIM905
_FINDINGS = "pain swelling mass rash edema infection bleeding lesion tenderness injury".split()  # noqa: SIM905
_EVENTS = ["stroke", "pneumonia", "pancreatitis", "sepsis", "seizure"]
_SENTENCES = [
    "The patient is a 54-year-old who presents with {} and {} for the past three days.",
    "She denies {}, {} or {}.",
    "There is no evidence of {} on the current study, but {} is again seen.",
    "Her mother had {} at the age of 60.",
    "Return to the clinic if {} or {} develops.",
    "{} was ruled out by Dr. Lee.",
    "Blood pressure 128/76, pulse 82, temperature 37.1 C, saturation 98% on room air.",
    "Continue lisinopril 10 mg p.o. daily and follow up with primary care in two weeks.",
    "Examination shows {} without {}.",
    "We discussed the results at length, and all of the patient's questions were answered.",
]
# Each is repeated to make a long text that a careless matcher would take quadratic time on.
_AWKWARD = ["no ", "no pain ", "pain unlikely ", " ", "\n", "no (pain) ", "Family history:\n- pain\n", "\u00df pain "]
_AWKWARD += ["PMH: pain. ", "PMH: pain. FH: pain. ", "pain, ", "pain in 2010 ", "[ ] pain ", "possible pain vs "]
_AWKWARD += ["-pain? ", "pain or ", "pain with 2 years ago ", "PMH: CARDIAC: pain. "]
_AWKWARD += ["pain (PN) ", "In 2010 he fell. He had pain. ", "Diagnoses: pain, history of pain, ", "will start pain, "]
_AWKWARD += ["<p>pain", "<!-- <style> <a ", "pain prn ", "pain: no ", "signs of pain; ", "allergies, "]


def _terms() -> list[str]:
    pairs = [f"{site} {finding}" for site in _SITES for finding in _FINDINGS]
    return [*_FINDINGS, *pairs, *(f"{quality} {pair}" for quality in _QUALITIES for pair in pairs)][:1000]


def _notes(terms: list[str], count: int) -> list[str]:
    """Hard-wrapped notes of about 2,000 characters; one in four has curly apostrophes."""
    draw = random.Random(1)

    def paragraph() -> str:
        sentences = [sentence.format(*draw.sample(terms, 3)) for sentence in draw.choices(_SENTENCES, k=6)]
        return textwrap.fill("  ".join(sentences), 78)

    headings = ("HISTORY", "EXAMINATION", "RESULTS", "PLAN")
    notes = ["\n\n".join(f"{heading}:\n{paragraph()}" for heading in headings) for _ in range(count)]
    return [note if number % 4 else note.replace("'", "\u2019") for number, note in enumerate(notes)]


def _megabytes_per_second(read: Callable[[str], object], notes: Sequence[str]) -> float:
    """The best of three passes, in CPU time."""
    seconds = []
    for _ in range(3):
        began = time.process_time()
        for note in notes:
            read(note)
        seconds.append(time.process_time() - began)
    return sum(len(note.encode()) for note in notes) / 1e6 / min(seconds)


def _accuracy(name: str) -> dict[str, float]:
    cases = judge(f"{name}.txt")
    current = precision_recall_f1([(case.expected == "current", case.found == "current") for case in cases])
    figures = dict(zip(("precision", "recall", "f1"), current, strict=True))
    figures["share_right"] = sum(case.expected == case.found for case in cases) / len(cases)
    return {f"{name}_{figure}": value for figure, value in figures.items()}


def measure() -> dict[str, float]:
    terms = _terms()
    notes = _notes(terms, 1000)
    finder = MentionFinder({f"concept {number}": terms[number::200] for number in range(200)})
    marked_up = ["".join(f"<p><span>{part}</span></p>" for part in note.split("\n\n")) for note in notes[:200]]
    # Far more of these notes' words are headings, dates and triggers than in the generated ones.
    cases = [text for name in ("dictated.txt", "whole_notes.txt") for _, text, _ in labelled_notes(name)] * 20
    longest_first = sorted(terms, key=len, reverse=True)
    alternation = "|".join(r"\s+".join(term.split()) for term in longest_first)
    # It finds the terms only, and reads no negation.
    regex = re.compile(rf"\b(?:{alternation})\b", re.IGNORECASE)
    find = _megabytes_per_second(finder.find, notes)
    plain = _megabytes_per_second(regex.findall, notes[:30])
    slowdowns = [
        _megabytes_per_second(finder.count_affirmed, ["no " + piece * 300 + " pain"] * 10)
        / _megabytes_per_second(finder.count_affirmed, ["no " + piece * 3_000 + " pain"])
        for piece in _AWKWARD
    ]
    return {
        **_accuracy("held_out"),
        **_accuracy("long_held_out"),
        "mentions_per_kb": 1000 * sum(len(finder.find(note)) for note in notes) / sum(map(len, notes)),
        "find_mb_per_second": find,
        "count_affirmed_mb_per_second": _megabytes_per_second(finder.count_affirmed, notes),
        "html_mb_per_second": _megabytes_per_second(finder.find, marked_up),
        "case_notes_five_terms_mb_per_second": _megabytes_per_second(MentionFinder({"a": _EVENTS}).find, cases),
        "regex_mb_per_second": plain,
        "find_over_regex": find / plain,
        # 1 is linear and 10 is quadratic.
        "worst_cost_per_byte_at_ten_times_the_length": max(slowdowns),
    }


def main() -> None:
    for name, value in measure().items():
        print(f"{name}: {value:.2f}")


if __name__ == "__main__":
    main()
