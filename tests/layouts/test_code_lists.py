"""Code lists as other tools write them: ATLAS, FHIR, VSAC, and any table through a map."""

import json
import tomllib

import numpy as np
import openpyxl
import pandas as pd
import pytest

from phenorm_spark import InputError
from phenorm_spark.config import load_config
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.code_lists import load_code_sets
from phenorm_spark.layouts.codes import CodeMatcher, EventCode
from phenorm_spark.layouts.concept_sets import resolve_concepts
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.readers import Reader
from tests.config.test_shipped import CONF, WALSH_SETS
from tests.features.events.warehouses import configure, save

ICD10, ICD9, RXNORM = (
    "http://hl7.org/fhir/sid/icd-10-cm",
    "http://hl7.org/fhir/sid/icd-9-cm",
    "http://www.nlm.nih.gov/research/umls/rxnorm",
)


class Loaded:
    def __init__(self, spark, folder, code_set, layout="events"):
        config = configure(
            folder, {"code_sets": {"s": code_set}, "labels": {"s": {"kind": "count", "codes": "s"}}}, layout
        )
        reader = Reader(spark, Journal())
        site = Warehouse(config, reader).site
        self.entries = resolve_concepts(config, load_code_sets(config, reader), site, reader.journal)["s"]
        self.patterns = {pattern for entry in self.entries for pattern in entry.patterns}
        self.warnings = reader.journal.warnings

    def holds(self, domain, system, code):
        return any(CodeMatcher({"s": self.patterns}).matches(EventCode(code, system, domain)).values())


@pytest.fixture
def from_json(spark, tmp_path):
    def load(document, layout="events", encoding="utf-8", **keys):
        (tmp_path / "set.json").write_text(json.dumps(document), encoding)
        return Loaded(spark, tmp_path, {"file": "set.json", **keys}, layout)

    return load


def item(concept_id, code="K85.9", **flags):
    concept = {"CONCEPT_ID": concept_id, "CONCEPT_CODE": code, "DOMAIN_ID": "Condition", "VOCABULARY_ID": "ICD10CM"}
    return {"concept": concept, **flags}


def value_set(**parts):
    return {"resourceType": "ValueSet", "name": "Pancreatitis", **parts}


def listing(system, *codes):
    return {"system": system, "concept": [{"code": code} for code in codes]}


@pytest.mark.parametrize("seed", range(3))
def test_atlas_takes_the_included_less_the_excluded_after_widening_each(from_json, tmp_path, seed):
    random, concepts = np.random.default_rng(seed), range(1, 41)
    below = {concept: {concept} for concept in concepts}
    for child in reversed(concepts[3:]):
        for parent in random.choice(range(1, child), 2):
            below[parent] |= below[child]
    maps_to = {source: int(random.choice(concepts)) for source in range(101, 141)}
    pairs = [(parent, child) for parent in concepts for child in below[parent]]
    related = [(*pair, "Maps to") for pair in maps_to.items()] + [(999, concept, "Is a") for concept in concepts]
    tables = {
        "concept_ancestor": pd.DataFrame(pairs, columns=["ancestor_concept_id", "descendant_concept_id"]),
        "concept_relationship": pd.DataFrame(related, columns=["concept_id_1", "concept_id_2", "relationship_id"]),
    }
    save(tmp_path, tables)
    items, sides = [], {False: set(), True: set()}
    for concept in [1, *map(int, random.choice(concepts[10:], 9, replace=False))]:
        excluded, descendants, mapped = (False, True, True) if concept == 1 else map(bool, random.random(3) < 0.5)
        items.append(item(concept, isExcluded=excluded, includeDescendants=descendants, includeMapped=mapped))
        widened = below[concept] if descendants else {concept}
        sides[excluded] |= widened | {source for source, its in maps_to.items() if mapped and its in widened}
    assert {int(code.code) for code in from_json({"items": items}, "omop").patterns} == sides[False] - sides[True]
    assert sides[False] & sides[True]


def test_outside_omop_an_atlas_concept_goes_by_its_own_code(from_json):
    items = [item(1, "K85.9"), item(2, "K85.2"), item(2, "K85.2", isExcluded=True)]
    cohort = {"ConceptSets": [{"id": 0, "name": "Acute", "expression": {"items": items}}], "PrimaryCriteria": {}}
    for document in (cohort, {"name": "A study", "expression": json.dumps(cohort)}):
        loaded = from_json(document, encoding="utf-8-sig", name="acute")
        assert [loaded.holds("condition", "ICD10CM", code) for code in ("K859", "K852")] == [True, False]
        assert "only concept sets are read" in loaded.warnings[0]


def test_a_fhir_value_set_by_its_listed_codes_or_its_expansion(from_json):
    include = [listing(ICD10, "K85.90", "K85.20"), listing(ICD9, "577.0", "51.23"), listing(RXNORM, "3992")]
    composed = from_json(value_set(compose={"include": include, "exclude": [listing(ICD10, "K85.20")]}))
    codes = [{"system": rule["system"], **concept} for rule in include for concept in rule["concept"]]
    group = {"system": ICD10, "code": "K85.20", "abstract": True, "contains": [codes[0], *codes[2:]]}
    by_filter = {"include": [{"system": ICD10, "filter": [{"property": "concept", "op": "is-a", "value": "K85"}]}]}
    expanded = value_set(compose=by_filter, expansion={"total": 5, "contains": [group]})
    resources = [{"resourceType": "CodeSystem", "concept": []}, expanded, value_set(name="Other")]
    bundle = {"resourceType": "Bundle", "entry": [{"resource": resource} for resource in resources]}
    assert from_json(bundle, name="Pancreatitis").patterns == composed.patterns
    held = [("condition", "ICD10CM", "K8590"), ("condition", "ICD9CM", "5770"), ("procedure", "ICD9CM", "5123")]
    held += [("drug", "RXNORM", "3992"), ("observation", "ICD10CM", "K85.90")]
    others = [("condition", "ICD10CM", "K8520"), ("procedure", "ICD9CM", "5770"), ("condition", "ICD9CM", "5123")]
    assert all(composed.holds(*code) for code in held)
    assert not any(composed.holds(*code) for code in others)


def test_keeping_a_set_to_one_domain_changes_what_it_matches_and_its_definition(from_json):
    document = value_set(compose={"include": [listing(ICD10, "K85.90")]})
    anywhere, kept = from_json(document), from_json(document, constants={"domain": "condition"})
    assert [its.holds("observation", "ICD10CM", "K8590") for its in (anywhere, kept)] == [True, False]
    assert anywhere.entries[0].marks != kept.entries[0].marks


FILTER = {"system": "http://snomed.info/sct", "filter": [{"property": "concept", "op": "is-a", "value": "75694006"}]}
TWO_SETS = {"ConceptSets": [{"name": name, "expression": {"items": [item(1)]}} for name in ("Acute", "Chronic")]}


@pytest.mark.parametrize(
    ("document", "keys", "message"),
    [
        (value_set(compose={"include": [FILTER]}), {}, "the filter 'concept is-a 75694006'.* needs a terminology"),
        (value_set(compose={"include": [listing(ICD10, "K85")], "exclude": [FILTER]}), {}, "compose.exclude has"),
        (value_set(compose={"include": [{"valueSet": ["urn:oid:1.2"]}]}), {}, "the valueSet 'urn:oid:1.2'"),
        (value_set(compose={"include": [{"system": ICD10}]}), {}, "all of the system"),
        (value_set(expansion={"total": 9, "contains": [{"system": ICD10, "code": "K85"}]}), {}, "1 of 9 codes"),
        (value_set(compose={"include": [listing(ICD9, 577.0)]}), {}, "not in quotes"),
        (value_set(), {}, "has no codes"),
        ({"items": [item(1, includeDescendants=True)]}, {}, "descendants of 'K85.9'.* concept_ancestor"),
        ({"items": [item(1, includeMapped=True)]}, {"layout": "omop"}, "concept_relationship"),
        ({"items": [item(1, isExcluded="no")]}, {}, "neither true nor false"),
        ({"items": [item(None)]}, {}, "item 1 has no CONCEPT_ID"),
        ({"items": [item(1, isExcluded=True)]}, {}, "excludes all of its codes"),
        ({"items": [1, 2]}, {}, "not laid out as ATLAS or FHIR"),
        ({"resourceType": "Patient"}, {}, "holds no ATLAS concept set"),
        (TWO_SETS, {}, "holds 2 sets: 'Acute'.*'Chronic'"),
        (TWO_SETS, {"name": "Acut"}, "no set named 'Acut'"),
        (TWO_SETS, {"name": "Acute", "where": "x = 1"}, "takes only constants.domain"),
    ],
)
def test_what_cannot_be_resolved_is_refused_by_name(from_json, document, keys, message):
    with pytest.raises(InputError, match=message):
        from_json(document, **keys)


def test_a_vsac_workbook(spark, tmp_path):
    book = openpyxl.Workbook()
    book.active.title, codes = "Value Set Info", book.create_sheet("Expansion List")
    for row in (["Value Set Name", "Anaphylaxis"], ["Code System", "ICD10CM"], ["OID", "1.2.3"]):
        book.active.append(row)
        codes.append(row)
    for row in (
        [],
        ["Code List"],
        ["Code", "Description", "Code System", "Code System Version", "Code System OID"],
        ["T78.2XXA", "Anaphylactic shock", "ICD10CM", "2024", "2.16.840.1.113883.6.90"],
        ["39579001", "Anaphylaxis", "SNOMEDCT", "2024-03", "2.16.840.1.113883.6.96"],
        ["J0171", "Epinephrine", "HCPCS Level II", "2024", "2.16.840.1.113883.6.285"],
        [92950, "Resuscitation", "CPT", "2024", "2.16.840.1.113883.6.12"],
    ):
        codes.append(row)
    book.save(tmp_path / "vsac.xlsx")
    loaded = Loaded(spark, tmp_path, {"file": "vsac.xlsx", "name": "anaphylaxis"})
    held = [("condition", "ICD10CM", "T782XXA"), ("condition", "SNOMED", "39579001"), ("drug", "HCPCS", "J0171")]
    assert all(loaded.holds(*code) for code in [*held, ("procedure", "CPT4", "92950")])
    assert len(loaded.entries) == 4
    with pytest.raises(InputError, match="is not named 'Asthma'"):
        Loaded(spark, tmp_path, {"file": "vsac.xlsx", "name": "Asthma"})


def test_a_mapped_list_says_which_rows_it_left_out_unasked(spark, tmp_path):
    save(tmp_path, {"list": "Code,Type,Retired\nK85.9,10,N\n577.0,9,N\nK85.2,10,\n123,LO,N\nK86.1,10,Y\n577.0,9,y."})
    keys = {"file": "list.csv", "columns": {"system": "Type"}, "values": {"system": {"ICD9CM": "09", "ICD10CM": "10"}}}
    with pytest.raises(InputError, match=r"has no column 'domain'.*constants\.domain"):
        Loaded(spark, tmp_path, keys)
    loaded = Loaded(spark, tmp_path, keys | {"constants": {"domain": "condition"}, "where": "Retired <> 'Y'"})
    assert loaded.patterns == {("condition", "ICD10CM", "K859"), ("condition", "ICD9CM", "5770")}
    assert "code_sets.s.where is neither true nor false in 1 row" in loaded.warnings[0]
    assert "compares text exactly, but the list also has 'y.'" in loaded.warnings[1]
    assert "leaves out 1 row of its list, with a value that its map does not list: 'LO'" in loaded.warnings[2]
    save(tmp_path, {"list": "Code,Type,Retired"})
    with pytest.raises(InputError, match="has no codes"):
        Loaded(spark, tmp_path, keys | {"constants": {"domain": "condition"}, "where": "Retired <> 'Y'"})


def test_sets_that_exclude_each_other_are_refused(tmp_path):
    sets = {name: {"drug": {"X": ["1"]}, "exclude": other} for name, other in ("ab", "ba")}
    with pytest.raises(InputError, match="exclude themselves"):
        configure(tmp_path, {"code_sets": sets, "labels": {"a": {"kind": "count", "codes": "a"}}})


@pytest.mark.parametrize(("table", "group"), WALSH_SETS)
def test_sentinels_own_workbook_gives_the_shipped_sets(spark, tmp_path, shared_data, table, group):
    """The map is the one that the manual shows."""
    manual = (CONF.parent / "docs/code-lists.md").read_text()
    example = next(block for block in manual.split("```") if "WalshTable" in block).removeprefix("toml")
    keys = tomllib.loads(example)["code_sets"]["anaphylaxis"]
    where = f"WalshTable = {table}" + (f" AND WalshGroup = {group}" if group else "")
    loaded = Loaded(spark, tmp_path, keys | {"file": str(shared_data / keys["file"]), "where": where})
    shipped = load_code_sets(load_config(CONF / "anaphylaxis.toml"))[WALSH_SETS[table, group]]
    assert loaded.patterns == {code for entry in shipped for code in entry.patterns if code.domain != "drug"}
    assert loaded.warnings == []
