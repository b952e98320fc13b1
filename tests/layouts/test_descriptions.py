import pandas as pd
import pytest

from phenorm_spark.errors import InputError
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.descriptions import describe_features
from phenorm_spark.readers import Reader
from tests.features.events.warehouses import configure, save

CONFIG = """
code_sets.dx.condition.ICD10CM = ["K85*"]
labels.dx = { kind = "count", codes = "dx" }
"""


def describe(spark, folder, features, layout, more=""):
    journal = Journal()
    found = describe_features(features, configure(folder, CONFIG + more, layout), Reader(spark, journal), journal)
    assert journal.warnings == []
    return [found.get(name) for name in features]


def test_omop_concepts_are_found_by_id_and_by_code_and_the_list_comes_first(spark, tmp_path):
    concepts = """concept_id,vocabulary_id,concept_code,concept_name
        11,SNOMED,44054006,Type 2 diabetes
        12,ICD10CM,E11,Type 2 diabetes mellitus
        13,ICD10CM,E11.9,Without complications
        14,ICD9CM,E11.9,Another system
        15,RxNorm,6809,metformin"""
    save(tmp_path, {"concept": concepts, "words": "system,code,description\nRxNorm,6809,Our metformin"})
    features = ["condition:OMOP:11", "condition:ICD10CM:E11*", "condition:ICD10CM:E119", "drug:RXNORM:6809", "age"]
    assert describe(spark, tmp_path, features, "omop", 'report.descriptions = "words.csv"') == [
        *("Type 2 diabetes", "Type 2 diabetes mellitus", "Without complications", "Our metformin", None)
    ]


def test_meds_codes_are_described_by_their_metadata(spark, tmp_path):
    save(tmp_path / "data", {"0": "subject_id,time,code\n1,2020-01-01,VISIT"})
    codes = {"code": ["DIAGNOSIS//ICD//10//E119", "LAB//50912//mg/dL"], "description": ["Diabetes", "Creatinine"]}
    save(tmp_path / "metadata", {"codes": pd.DataFrame(codes)})
    features = ["condition:ICD10CM:E119", "measurement:LAB:50912//mg/dL", "drug:ICD10CM:E119"]
    found = describe(spark, tmp_path, features, "meds", 'input.meds.encounter_codes.other = "VISIT"')
    assert found == ["Diabetes", "Creatinine", None]


def test_a_list_may_name_features_or_bare_codes(tmp_path):
    save(tmp_path, {"a": "Feature,Description\ncod1,Angina\ncondition:icd10cm:E11.9,Diabetes", "c": "name,text\na,b"})
    save(tmp_path, {"b": "code,description\nE11.9,Diabetes"})
    features = ["COD1", "condition:ICD10CM:E119"]
    assert describe(None, tmp_path, features, "events", 'report.descriptions = "a.csv"') == ["Angina", "Diabetes"]
    config = configure(tmp_path, CONFIG + 'report.descriptions = "b.csv"')
    assert describe_features(features, config, None, Journal()) == {features[1]: "Diabetes"}
    with pytest.raises(InputError, match="needs the columns feature and description"):
        describe(None, tmp_path, features, "events", 'report.descriptions = "c.csv"')
