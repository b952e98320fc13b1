"""A declared map: what each of its keys does, what it refuses, and what of it reaches the scan."""

import re

import pandas as pd
import pytest
from pyspark.sql import functions as F

from phenorm_spark import InputError
from phenorm_spark.features.events import build as building
from phenorm_spark.features.provenance import Provenance
from phenorm_spark.incremental.touched import touched_patients
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.base import Request
from phenorm_spark.layouts.codes import Code
from phenorm_spark.layouts.key_sets import Patients
from phenorm_spark.layouts.records import Kind
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.readers import Reader
from tests.features.events.warehouses import build, configure, crowded_warehouse, save
from tests.projects import phenorm

LABEL = """
code_sets.mi.condition.ICD10CM = ["I21*"]
labels.mi = { kind = "count", codes = "mi" }
"""
VISITS = """
[input.tables.visits]
into = "encounters"
values.setting = { inpatient = "IP", emergency = ["ED", "ER"] }
[input.tables.visits.columns]
encounter_id = "csn"
patient_id = "mrn"
start = { date = "adate", time = "atime" }
setting = "kind"
"""
DX = """
[input.tables.dx]
into = "events"
columns = { patient_id = "mrn", encounter_id = "csn", time = ["noted", "adate"], system = "type", code = "dx" }
constants = { domain = "condition" }
values.system = { ICD9CM = ["09"], ICD10CM = [10] }
"""
TABLES = {
    "visits": """
        csn,mrn,adate,atime,kind
        a,1,2022-03-01,8:00,ed
        b,1,2022-03-01,2:30 PM,IP
        c,2,2022-03-05,,XX
    """,
    "dx": """
        mrn,csn,noted,adate,type,dx,status
        1,a,,2022-03-01,10,I21.0,final
        1,b,2022-03-03,2022-03-01,10.0,I21.4,final
        1,b,.,2022-03-01,9,410.1,final
        1,b,,2022-03-01,SM,I21.9,final
        2,c,,2022-03-05,10,I21.0,rule out
        2,c,,2022-03-05,10,I21.1,
    """,
    "labs": """
        mrn,day,clock,test,result,low,high
        1,2022-03-01,09:15,1-8,4,0,1
        1,2022-03-01,54000,1-8,30,0,5
        2,2022-03-05,noon,1-8,7,0,high
    """,
}


def warehouse_of(spark, folder, text, layout="events"):
    return Warehouse(configure(folder, LABEL + text, layout), Reader(spark, Journal()))


def test_tables_with_their_own_columns_values_and_filters(spark, tmp_path):
    labels = """
        code_sets.old_mi.condition.ICD9CM = ["410*"]
        code_sets.troponin.measurement.LOINC = ["1-8"]
        labels.old_mi = { kind = "count", codes = "old_mi" }
        labels.that_day = { kind = "count", codes = "mi", window = { before = 0, after = 0 } }
        labels.ratio = { kind = "continuous", codes = "troponin", measure = "max_over_limit" }
    """
    labs = """where = "status <> 'rule out'"
        [input.tables.labs]
        into = "events"
        constants = { domain = "measurement", system = "LOINC" }
        [input.tables.labs.columns]
        patient_id = "mrn"
        time = { date = "day", time = "clock" }
        code = "test"
        value = "result"
        upper_limit.expr = "2 * high"
    """
    outcome = build(spark, save(tmp_path, TABLES), LABEL + labels + VISITS + DX + labs)
    assert {key: row["groups"]["setting"] for key, row in outcome.rows.items()} == {
        "a": "emergency",
        "b": "inpatient",
        "c": "other",
    }
    assert outcome.label("mi") == {"a": 1, "b": 1, "c": 0}
    assert outcome.label("old_mi") == {"a": 0, "b": 1, "c": 0}
    # The code that was noted two days later is not of that day.
    assert outcome.label("that_day") == {"a": 1, "b": 1, "c": 0}
    # The labs alone have no encounter id, and go by their time of day.
    assert outcome.label("ratio") == {"a": 2, "b": 3, "c": 0}
    counts, warnings = outcome.journal.counts, "\n".join(outcome.journal.warnings)
    assert counts["rows of dx that its filter leaves out"] == 2
    assert counts["rows of dx with a value that the map does not list, which matches nothing"] == 1
    assert "input.tables.dx.where is neither true nor false in 1 row" in warnings
    assert "With no encounter ids, rows of labs were given" in warnings
    assert "1 of the 3 rows of labs have a time of day, or a cell of one of the map's expressions, that" in warnings


def test_check_lists_the_values_that_the_map_left_unmatched(spark, tmp_path):
    text = 'phenotype = "p"\noutput.root = "out"\ninput.layout = "events"\ninput.source = "."\n'
    entry = '[[cohort.entry]]\nsettings = ["outpatient"]\n'
    (save(tmp_path, TABLES) / "p.toml").write_text(text + LABEL + entry + VISITS + DX)
    refusal = phenorm("check", tmp_path / "p.toml", expect=2).err
    assert "The cohort is empty" in refusal
    assert re.search(r"visits +setting +'XX' \(1 row\)", refusal)
    assert re.search(r"dx +system +'SM' \(1 row\)", refusal)


def test_a_config_amends_a_shipped_map(spark, tmp_path):
    visits = "PatID,EncounterID,Admitted,EncType\n" + "".join(
        f"1,{kind},01MAR2022,{kind}\n" for kind in ("IP", "IS", "UC", "OA")
    )
    amended = """
        [input.tables.encounter]
        name = "enc_2022"
        columns.start = "Admitted"
        values.setting = { inpatient = ["IS"], emergency = ["UC"] }
        where = "EncType <> 'OA'"
    """
    warehouse = warehouse_of(spark, save(tmp_path, {"enc_2022": visits}), amended, "sentinel")
    warehouse.site.table("encounter")
    rows = warehouse.rows(Kind.ENCOUNTER, Request((Kind.ENCOUNTER,))).collect()
    assert {row.encounter_id: (row.code, row.time.day) for row in rows} == {
        "IP": ("inpatient", 1),
        "IS": ("inpatient", 1),
        "UC": ("emergency", 1),
    }


def test_a_renamed_column_that_a_shipped_expression_or_filter_reads_is_warned_of(spark, tmp_path):
    tables = {"procedures": "PATID,PX_DATE,PROC,PX_TYPE\n1,2022-03-01,J0171,CH", "enrollment": "PATID,ENR_BASI\n1,D"}
    site = warehouse_of(spark, save(tmp_path, tables), 'input.tables.procedures.columns.code = "PROC"', "pcornet").site
    site.table("procedures"), site.table("enrollment")
    first, second = site.reader.journal.warnings
    assert "no column 'PX', which the layout also reads for system" in first
    assert "no column 'ENR_BASIS', so the layout's own filter keeps every row" in second


def test_sas_days_are_read_among_stays_that_have_not_ended(spark, tmp_path):
    tables = {"encounter": "PatID,DDate\n1,22705\n2,.S\n3,S\n4,"}
    table = warehouse_of(spark, save(tmp_path, tables), "", "sentinel").site.table("encounter")
    assert [row[0] for row in table.select(table.times("end")[0].cast("string")).collect()] == [
        "2022-03-01 00:00:00",
        *[None] * 3,
    ]


def test_a_filter_that_fills_a_cell_with_text_compares_text(spark, tmp_path, any_mode):
    where = "input.tables.events.where = \"coalesce(type, '') <> 'OT' AND nvl(status, 'F') = 'F'\""
    tables = {"events": "code,type,status\na,09,\nb,10,\nc,10,\nd,OT,\ne,,"}
    table = warehouse_of(spark, save(tmp_path, tables), where).site.table("events")
    assert [row[0] for row in table.select(table.text("code")).collect()] == list("abce")


def test_an_expression_keeps_the_digits_of_codes_and_ids_and_compares_numbers_by_size(spark, tmp_path):
    tables = {"events": "site,mrn,new,old,a,b\n01,007,,995.60,9,10\n02,008,041.10,1,10,9"}
    columns = """
        [input.tables.events.columns]
        patient_id.expr = "concat(site, '-', mrn)"
        code.expr = "coalesce(new, old)"
        system.expr = "if(a < b, 'less', 'more')"
        value.expr = "greatest(a, b)"
    """
    table = warehouse_of(spark, save(tmp_path, tables), columns).site.table("events")
    rows = table.select(*map(table.text, ("patient_id", "code", "system")), table.number("value")).collect()
    assert rows == [("01-007", "995.60", "less", 10), ("02-008", "041.10", "more", 10)]


def test_a_plain_renaming_of_a_column_that_is_absent_is_only_warned_of(spark, tmp_path):
    tables = {"events": "patient_id,time,domain,system,code\n1,2022-03-01,drug,X,1"}
    site = warehouse_of(spark, save(tmp_path, tables), 'input.tables.events.columns.value = "result"').site
    assert not site.table("events", "code").has("value")
    assert "The table events has no column 'result'" in site.reader.journal.warnings[0]


def test_filters_codes_and_patients_reach_the_scan(spark, tmp_path, capsys):
    names = ["mrn", "csn", "noted", "adate", "type", "dx", "status"]
    dx = pd.DataFrame([["1", "a", "2022-03-01", "2022-03-01", "10", "I21.0", "final"]], columns=names).assign(qc=0)
    folder = save(tmp_path, {"dx": dx, "visits": TABLES["visits"]})
    warehouse = warehouse_of(spark, folder, VISITS + DX + "where = \"status = 'final' AND qc = 0\"")
    patients = Patients(spark.range(2).select(F.col("id").cast("string")), 2)
    codes = frozenset([Code("condition", "ICD10CM", "I21*")])
    request = Request((Kind.EVENT,), (patients,))
    warehouse.layout.coded_events(warehouse.site, request, [codes]).explain("formatted")
    plan = capsys.readouterr().out
    pushed = re.search(r"PushedFilters: (.*?)ReadSchema", plan, re.DOTALL)[1]
    assert all(part in pushed for part in ("EqualTo(status,final)", "EqualTo(qc,0)", "(dx,"))
    # The patients are picked out before any cell is parsed, and with no shuffle.
    tree = plan.partition("\n\n")[0]
    assert tree.index("Coalesce") < tree.index("BroadcastHashJoin LeftSemi") < tree.index("Scan parquet")
    assert not re.search(r"\bExchange", tree)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('into = "events"', 'into = "event"', "into must be one of .* Did you mean 'events'"),
        ('into = "events"', "", 'is no table of this layout.* into = "events"'),
        ('patient_id = "mrn", enc', 'mrn = "patient_id", enc', "columns.mrn is none of .* Our name goes on the left"),
        ('code = "dx"', 'code = "dxcode"', "dx has no column 'dxcode'"),
        ('"noted"', '"noticed"', "dx has no column 'noticed'"),
        ('"noted"', '{ date = "noted" }', "should be a column"),
        ('"condition"', '"diagnosis"', "the domain 'diagnosis' is none of condition"),
        ('"condition" }', '"condition", system = "X" }', "system has a constant"),
        ("[10]", '["09"]', "lists '09' under both ICD9CM and ICD10CM"),
        ("[10] }", '[10] }\nwhere = "state = 1"', "input.tables.dx.where.*state"),
        ("[10] }", '[10] }\nwhere = "upper(status)"', "where must be true or false"),
        ("[10] }", '[10] }\nwhere = "rand() < 0.5"', "input.tables.dx.where"),
        ("[10] }", '[10] }\nname = "diagnoses"', "There is no table diagnoses"),
    ],
)
def test_a_map_that_cannot_be_meant_is_refused(spark, tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        warehouse_of(spark, save(tmp_path, TABLES), VISITS + DX.replace(old, new)).site.table("dx")


def as_site_tables(tables):
    """The events as a table for each domain, with columns and values of its own and with rows to filter out."""
    names = {"patient_id": "mrn", "encounter_id": "csn", "code": "cd", "system": "cd_type"}
    events = tables["events"].rename(columns=names).replace({"cd_type": {"ICD9CM": "09", "ICD10CM": "10"}})
    events = events.assign(day=events.time.dt.date, clock=events.time.dt.strftime("%H:%M"), void="N")
    events = pd.concat([events, events.assign(void="Y", cd="K85.1")]).drop(columns="time")
    parts = {domain: rows.drop(columns="domain") for domain, rows in events.groupby("domain")}
    maps = {
        domain: {
            "into": "events",
            "columns": names | {"time": {"date": "day", "time": "clock"}},
            "constants": {"domain": domain},
            "values": {"system": {"ICD9CM": "09", "ICD10CM": "10", "RxNorm": "RxNorm", "LOINC": "LOINC"}},
            "where": "void = 'N'",
        }
        for domain in parts
    }
    return parts | {name: table for name, table in tables.items() if name != "events"}, maps


@pytest.mark.slow
def test_a_random_warehouse_gives_the_same_rows_through_a_map_and_after_a_load(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(building, "FEWEST_ENCOUNTERS", 0)
    monkeypatch.setattr(building, "MOST_CODED_SHARE", 100)
    config = {
        "code_sets": {"dx": {"condition": {"ICD10CM": ["K85*"]}}, "lab": {"measurement": {"LOINC": ["3040-3"]}}},
        "labels": {
            "dx": {"kind": "count", "codes": "dx", "window": "encounter"},
            "lab": {"kind": "continuous", "codes": "lab", "measure": "max_over_limit"},
        },
        "cohort": {"entry": [{"codes": "dx"}], "window": {"before": 2, "after": 3}, "min_age": 19},
    }
    tables = crowded_warehouse(3)
    site_tables, maps = as_site_tables(tables)
    conditions = site_tables.pop("condition")
    is_late = conditions.mrn < "0008"
    folder, mapped = save(tmp_path / "site", site_tables), config | {"input": {"tables": maps}}
    save(folder / "condition", {"early": conditions[~is_late]})
    before = build(spark, folder, mapped)
    save(folder / "condition", {"late": conditions[is_late]})
    after, plain = build(spark, folder, mapped, previous=before.dataset), build(spark, save(tmp_path, tables), config)
    assert "only these were built again" in after.remark
    assert len(before.rows) < len(after.rows)
    for part in ("labels", "features"):
        assert {key: row[part] for key, row in after.rows.items()} == {
            key: row[part] for key, row in plain.rows.items()
        }
    assert after.dataset.attrition == plain.dataset.attrition


def test_a_new_file_of_a_shipped_table_touches_only_its_patients(spark, tmp_path):
    def state():
        warehouse = warehouse_of(spark, tmp_path, "", "pcornet")
        tables = {name: warehouse.site.table(name).stored for name in ("encounter", "procedures")}
        return warehouse, Provenance.of_input(warehouse.site.reader, str(tmp_path), tables)

    header = "PATID,PX_DATE,PX,PX_TYPE\n"
    save(tmp_path, {"encounter": "PATID,ENCOUNTERID\n1,a"})
    save(tmp_path / "procedures", {"first": header + "1,2022-03-01,J0171,CH"})
    before = state()[1]
    save(tmp_path / "procedures", {"second": header + "2,2022-03-01,92950,CH"})
    touched = touched_patients(state()[0], before)
    assert [row.id for row in touched.patients.keep(spark.range(5), F.col("id").cast("string")).collect()] == [2]
