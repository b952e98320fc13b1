import csv
from collections import Counter, defaultdict
from pathlib import Path

import openpyxl
import pytest

from phenorm_spark.config import load_config
from phenorm_spark.text import MentionFinder, load_rules

CONF = Path(__file__).resolve().parents[2] / "conf"
WALSH_SETS = {
    (1, None): "anaphylaxis",
    (2, 1): "airway_or_antihistamine",
    (2, 2): "shock_or_epinephrine",
    (3, None): "allergy_or_adverse_effect",
}
WALSH_SYSTEMS = {
    ("DX", "09"): ("condition", "ICD9CM"),
    ("DX", "10"): ("condition", "ICD10CM"),
    ("PX", "09"): ("procedure", "ICD9CM"),
    ("PX", "10"): ("procedure", "ICD10PCS"),
    ("PX", "C"): ("procedure", "CPT4"),
    ("PX", "H4"): ("procedure", "HCPCS"),
}


def diagnoses_and_procedures(code_set):
    rows = [
        (domain, system, code)
        for domain in ("condition", "procedure")
        for system, codes in getattr(code_set, domain).items()
        for code in codes
    ]
    if code_set.file:
        rows += list(csv.reader(Path(code_set.file).read_text().splitlines()))[1:]
    return {(domain, system, code.replace(".", "")) for domain, system, code in rows}


def test_the_anaphylaxis_code_sets_are_the_published_tables(shared_data):
    sheet = openpyxl.load_workbook(shared_data / "anaphylaxis_code_lookup.xlsx")["Code_List"]
    published = defaultdict(set)
    for kind, system, code, table, group, *_ in sheet.iter_rows(min_row=2, values_only=True):
        published[WALSH_SETS[table, group]].add((*WALSH_SYSTEMS[kind, str(system)], str(code).strip()))
    code_sets = load_config(CONF / "anaphylaxis.toml").code_sets
    assert {name: diagnoses_and_procedures(code_sets[name]) for name in WALSH_SETS.values()} == published


@pytest.mark.parametrize(
    ("name", "labels", "text", "counts"),
    [
        (
            "anaphylaxis",
            ["dx_encounters", "mentions", "concept_notes", "ana_epi_mentions", "epi_given", "epi_mention"],
            "Anaphylactic shock resolved after an EpiPen. Sutured under 1% lidocaine with 1:100,000 "
            "epinephrine. Began to sob. Has SOB.\nAllergies: penicillin (anaphylaxis)",
            {"anaphylaxis": 1, "epinephrine": 1, "dyspnea": 1},
        ),
        (
            "pancreatitis",
            ["dx_days", "nlp_mentions", "dx_nlp", "lipase_uln", "lipase_3x"],
            "Acute pancreatitis, resolved. Chronic pancreatitis. Had pancreatitis in 2009.",
            {"pancreatitis": 1, "chronic_pancreatitis": 1},
        ),
    ],
)
def test_labels_and_terms(name, labels, text, counts):
    config = load_config(CONF / f"{name}.toml")
    assert list(config.labels) == labels
    notes = config.notes
    finder = MentionFinder(
        config.concepts, load_rules(notes.rules_file), notes.plurals, notes.match_case, notes.exclude
    )
    assert Counter(mention.concept for mention in finder.find(text) if mention.status in notes.statuses) == counts
