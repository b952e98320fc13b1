"""One code in its many spellings, in lists and in data; and the codes that only look like it."""

import string

import numpy as np
import pytest

from phenorm_spark.features.events.kernel.labels import kind_of_result
from phenorm_spark.layouts.code_spelling import damage_to, read_entry, scan_prefixes, standard_system
from phenorm_spark.layouts.codes import Code, CodeMatcher, EventCode


def patterns(domain, system, entry):
    system = standard_system(system)
    return [Code(domain, system, pattern) for pattern in read_entry(domain, system, entry).patterns]


def matches(domain, system, entry, code, data_system=None):
    matcher = CodeMatcher({"set": patterns(domain, system, entry)})
    return any(matcher.matches(EventCode(code, data_system or system, domain)).values())


# An entry, the codes that it must match, and those that it must not.
ENTRIES = {
    ("condition", "ICD10"): [
        ("I10", "I10 I10X i10x I10.X I10- I10X-", "I101 I11"),
        ("I10X", "I10 I10X", "I11X"),
        ("A17.0", "A170 A17.0\u2020 A17,0", "A17"),
    ],
    ("condition", "ICD10CM"): [
        ("I60-I64", "I60 I60.9 I63.511 I64 I64.9", "I59.9 I65.21 I6 G60.0"),
        ("I60\u2013I64", "I61.0", "I65"),
        ("I60 - 64", "I61.0", "I65"),
        ("I60.x-I64.x", "I60.0 I64", "I65"),
        ("I60*-I64*", "I60.0 I64", "I65"),
        ("I21.0-I21.4", "I21.01 I21.4", "I21 I21.9 I21.A1"),
        ("I21.0-4", "I21.01 I21.4", "I21.9"),
        ("I21.4 to I22.1", "I21.9 I21.A1 I22 I22.1", "I21.3 I22.2"),
        ("C00-D49", "C4A.0 C7B.1 D49.9", "D50.0 B99"),
        *((entry, "I21 I21.9 I21.01", "I22.0") for entry in ("I21.x", "I21.XX", "I21x", "I21%", "I21.-", "I21.*")),
        ("T78.2XXA", "T782XXA t78.2xxa", "T78.2XXD"),
        ("T78.0xxA", "T78.00XA T78.01XA", "T78.01XD T78.2XXA"),
        ("X10", "X10", "X10.0 X11"),
        ("X*", "X10.0XXA", "Y10"),
        ("T78.0_XA", "T78.01XA", "T78.01XD"),
        ("I10", "I10XX", "I101"),
        *((f"I60{to}I64", "I60 I64.9", "I65") for to in ("..", ":", " through ")),
        ("I60.9, I61.0", "I60.9 I61.0", "I61.1"),
    ],
    ("condition", "ICD9CM"): [
        ("41.11", "041.11 04111 41.11", "411.1 4111"),
        ("411.1", "411.1 4111 4111.0", "41.11 041.11"),
        *((entry, "041.11", "411.1") for entry in ("'041.11", '="041.11"')),
        ("042", "42 042", "420"),
        ("250.00", "25000 25000.0", "250.0"),
        ("250.0", "2500", "250"),
        ("410.x1", "410.01 41091", "410.02 410.1"),
        ("410.XX", "410 410.91", "411.1"),
        ("41*", "410.1 411", "041.11"),
        ("38.x", "038.9", "380.1"),
        ("1-139", "001.0 041.11 139.8", "140.0 V01"),
        ("410-14", "414.01", "415.1"),
        ("E800-E807", "E807.9", "E810.0 800.1"),
    ],
    ("procedure", "ICD9CM"): [("99.60", "9960", "099.60"), ("3.31", "03.31 0331", "33.1")],
    ("procedure", "ICD10PCS"): [("0DJ08ZX", "0dj08zx", "0DJ08ZZ"), ("0DJ%", "0DJ08ZZ", "0DB08ZZ")],
    ("drug", "NDC"): [
        ("0409-4921-34", "00409492134 0409492134 409492134 00409-4921-34 409492134.0", "04094921034 00409492120"),
        ("49502-500-02", "49502050002 4950250002 49502-0500-02", "49502500020"),
        ("60575-4112-1", "60575411201 6057541121", "60575041121"),
        ("4950250002", "49502050002 49502-500-02", "49502050102"),
        *((entry, "00409492134 0409-4921-20", "00409492234") for entry in ("0409-4921", "0409-4921-*", "004094921%")),
    ],
    ("procedure", "CPT4"): [
        ("31500", "31500.0 3.1500E4", "315000"),
        ("00100", "100 100.0", "10000"),
        ("99281-99285", "99281 99285", "99286 9928"),
        ("10000-19999", "12001", "1000F"),
        ("0001F-0005F", "0003f", "00030"),
    ],
    ("drug", "HCPCS"): [("J0170-J0171", "j0171", "J0172")],
    ("measurement", "LOINC"): [("3040-3", "3040\u20113", "3040 3041-3")],
    ("condition", "SNOMED"): [("112798008.0", "112798008 1.12798008E8", "1.12798E+08")],
    ("measurement", "LOCAL"): [
        ("NA", "NA", "Na"),
        ("50931", "50931.0", "050931"),
        ("577", "577", "577.0"),
        ("NEUT%", "NEUT%", "NEUT NEUT#"),
        ("1-2", "1-2", "1 2"),
    ],
}
CASES = [(*where, *case) for where, cases in ENTRIES.items() for case in cases]


@pytest.mark.parametrize(("domain", "system", "entry", "held", "others"), CASES, ids=[f"{c[1]} {c[2]}" for c in CASES])
def test_an_entry_matches_every_spelling_of_its_codes_and_no_other(domain, system, entry, held, others):
    assert [code for code in (*held.split(), *others.split()) if matches(domain, system, entry, code)] == held.split()
    # The scan for a cohort's candidates must not lose a spelling either.
    prefixes = tuple(p for pattern in patterns(domain, system, entry) for p in scan_prefixes(system, pattern.code))
    assert [
        code for code in held.split() if not code.upper().replace(".", "").replace(" ", "").startswith(prefixes)
    ] == []


@pytest.mark.parametrize("seed", range(10))
def test_a_range_holds_the_codes_that_sort_within_it(seed):
    random = np.random.default_rng(seed)

    def code():
        return "K" + "".join(random.choice(list(string.digits), random.integers(2, 5)))

    low, high = sorted((code(), code()))
    for other in (code() for _ in range(300)):
        assert matches("condition", "ICD10CM", f"{low}-{high}", other) == (low <= other and other[: len(high)] <= high)


@pytest.mark.parametrize(
    ("system", "names"),
    [
        ("ICD10CM", ["ICD-10-CM", "icd_10 cm", "http://hl7.org/fhir/sid/icd-10-cm", "urn:oid:2.16.840.1.113883.6.90"]),
        ("ICD10", ["ICD-10", "http://hl7.org/fhir/sid/icd-10", "2.16.840.1.113883.6.3"]),
        ("SNOMED", ["SNOMED CT", "SNOMEDCT_US", "http://snomed.info/sct|20240301", "2.16.840.1.113883.6.96"]),
        ("LOINC", ["https://loinc.org/", "2.16.840.1.113883.6.1"]),
        ("CPT4", ["CPT", "CPT-4", "http://www.ama-assn.org/go/cpt"]),
        ("RXNORM", ["RxNorm", "http://www.nlm.nih.gov/research/umls/rxnorm"]),
        ("HCPCS", ["HCPCS Level II"]),
    ],
)
def test_a_system_has_one_name(system, names):
    assert {standard_system(name) for name in names} == {system}


@pytest.mark.parametrize(
    ("system", "codes", "damage"),
    [
        ("SNOMED", ["1.08231E+16", "1,08E+16", "1.0823141000119104e+16"], "E notation"),
        ("LOCAL", ["1.08E+16"], "E notation"),
        ("LOINC", ["Mar-40", "1-Mar", "3/1/3040", "3040-03-01", "3040-03-01 00:00:00", "01.03.3040"], "a date"),
        ("ICD9CM", ["584.9, 276.2", "427.31;I48.0", "584.9|276.2", "584.9 276.2", "5849,2762"], "several codes"),
        ("ICD9CM", ["41.11", "8.45"], "leading zero"),
        ("ICD10CM", ["'I10", "I10\u200b", "\uff2910", "I10 (primary)"], "a character"),
        ("ICD9CM", ["041.11", "E850.0", "V10.3", "410", "250,01"], None),
        ("ICD10CM", ["E11.9", "I10", "K85 90"], None),
        ("ICD10PCS", ["3E03317", "4E01"], None),
        ("LOINC", ["3040-3", "1-8"], None),
        ("NDC", ["0409-4921-34"], None),
        ("LOCAL", ["Sodium, serum", "1E5", "3/1/2020"], None),
    ],
)
def test_damage_is_named_and_sound_codes_pass(system, codes, damage):
    for code in codes:
        found = damage_to("condition", system, code)
        assert (damage in found) if damage else found is None, code


@pytest.mark.parametrize(
    ("listed", "event", "reasons"),
    [
        ("ICD10CM J18", ("J18.9", "ICD10CM", "condition"), ["longer"]),
        ("ICD10CM J18 J18.1", ("J18.9", "ICD10CM", "condition"), []),
        ("ICD10CM J18 J18*", ("J18.9", "ICD10CM", "condition"), []),
        ("ICD10CM J18.9", ("J18.9", "ICD10", "condition"), ["system"]),
        ("ICD10CM J18*", ("J18.9", "DX", "condition"), ["system"]),
        ("ICD10CM J18*", ("J18.9", "ICD10CM", "observation"), ["domain"]),
        ("ICD10CM V10*", ("V10.3", "ICD9CM", "condition"), []),
        ("ICD9CM 996.0", ("99.60", "ICD9CM", "procedure"), []),
        ("ICD9CM 577.0", ("5770", "LOCAL", "condition"), []),
        ("SNOMED 2018", ("201826", "SNOMED", "condition"), []),
        ("LOCAL panc", ("PANC", "LOCAL", "condition"), ["case"]),
    ],
)
def test_a_miss_is_suspected_only_where_the_data_suggest_one(listed, event, reasons):
    system, *entries = listed.split()
    matcher = CodeMatcher({"set": [code for entry in entries for code in patterns("condition", system, entry)]})
    held_by = frozenset().union(*matcher.matches(EventCode(*event)).values())
    assert [miss.reason for miss in matcher.misses(EventCode(*event), held_by)] == reasons


def test_results_in_words_are_told_apart():
    kinds = {
        "negative": ["Negative", "NEG", "Not detected", "No growth at 5 days", "non-reactive", "-", "9189", "45880296"],
        "positive": ["POSITIVE", "Detected", "Reactive", "+", "9191", "45884084"],
        "unclear": ["Inconclusive", "Not performed"],
        "other words": ["Escherichia coli", "Normal flora"],
        "concept 2000000001": ["2000000001"],
    }
    assert {kind: [r for r in results if kind_of_result(r) == kind] for kind, results in kinds.items()} == kinds
