import json
import tomllib
from importlib import resources

import pytest

from phenorm_spark.errors import InputError
from phenorm_spark.text import MentionFinder, load_rules

SITE = """
remove = ["resolved", "wife", "rule out"]

[words]
relative = ["stepmother"]

[negated]
before = ["Sin se\u00f1ales de", "rule out"]

[general]
pseudo = ["no show"]
"""


def rules_from(tmp_path, content):
    path = tmp_path / "rules.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_rules(path)


@pytest.mark.parametrize(
    ("text", "built_in", "at_site"),
    [
        ("Rash resolved.", False, True),
        ("His wife had a rash.", False, True),
        ("His stepmother had a rash.", True, False),
        ("sin se\u00f1ales de rash", True, False),
        ("No show for rash visit.", False, True),
        ("No rash.", False, False),
    ],
)
def test_a_site_adds_and_removes_rules(tmp_path, text, built_in, at_site):
    for rules, affirmed in [(None, built_in), (rules_from(tmp_path, SITE), at_site)]:
        assert MentionFinder({"a": ["rash"]}, rules).find(text)[0].affirmed == affirmed


def test_removing_and_adding_a_phrase_moves_it(tmp_path):
    (mention,) = MentionFinder({"a": ["rash"]}, rules_from(tmp_path, SITE)).find("rule out rash")
    assert (mention.negated, mention.hypothetical) == (True, False)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_digest_follows_the_rules_and_not_the_file(tmp_path, encoding):
    digest = rules_from(tmp_path, SITE).digest()
    assert rules_from(tmp_path, SITE.replace("\n", "\r\n").encode(encoding)).digest() == digest
    assert rules_from(tmp_path, '[negated]\nbefore = ["NO"]').digest() == load_rules().digest() != digest


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[negated", "not valid TOML"),
        ("[negate]", "Did you mean 'negated'"),
        ("[negated]\nbefor = []", "Did you mean 'before'"),
        ("negated = 1", "must be a section"),
        ("[negated]\nbefore = [1]", "list of phrases"),
        ("[negated]\nbefore = [' ']", "1 to 500 characters"),
        ("[negated]\nremove = ['no']", "before the first"),
        ("remove = ['denys']", "no built-in phrase"),
        ("[family]\nbefore = ['{relatives} had']", "Did you mean 'relative'"),
        ("[words]\na = ['{relative}']", "another group"),
        ("[family]\nbefore = ['{relative} {relative} {relative} {relative}']", "more than 100,000"),
        pytest.param("#" * 1_000_001, "over the limit", id="too large"),
        (b"\x81\xff", "not text"),
    ],
)
def test_faults_name_the_file_and_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"rules\.toml: .*{message}"):
        rules_from(tmp_path, content)


def test_a_missing_file_is_an_input_error(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        load_rules(tmp_path / "absent.toml")


def test_the_site_digest_is_the_one_that_stored_models_hold(tmp_path):
    assert load_rules().site_digest().startswith("e767e0408e38977c")
    assert rules_from(tmp_path, SITE).site_digest().startswith("95deda4d7b12b5e7")
    changes = ['remove = ["status post"]', '[historical]\nbefore = ["vor {digit} jahren"]', ""]
    assert len({rules_from(tmp_path, change).site_digest() for change in changes}) == 3


def test_the_digest_is_not_that_of_the_reader_that_knew_no_escapes():
    assert not load_rules().digest().startswith("36cd0e663364fe7c")


def test_every_phrase_of_the_baseline_can_still_be_removed(tmp_path):
    baseline = tomllib.loads(resources.files("phenorm_spark.text").joinpath("baseline.toml").read_text())
    phrases = [phrase for section in baseline.values() for listed in section.values() for phrase in listed]
    rules = rules_from(tmp_path, f"remove = {json.dumps(phrases)}")
    assert MentionFinder({"a": ["rash"]}, rules).find("No rash.")[0].status == "current"


@pytest.mark.parametrize(
    ("content", "text", "status"),
    [
        ('[negated]\nbefore = ["history of"]', "Past history of rash.", "negated"),
        ('[negated]\nbefore = ["no change"]', "No change in the rash.", "negated"),
        ('[family]\nends = ["befund"]', "Family history:\n- gout\n- befund rash", "current"),
        ('[hypothetical]\nends = ["aber"]', "Rule out gout aber rash.", "current"),
        ('[historical]\nsections = ["vorgeschichte"]', "Vorgeschichte: Gicht. Rash.", "historical"),
        ('[general]\npseudo = ["history of"]', "History of rash.", "current"),
        ('remove = ["possible"]', "Possible rash.", "current"),
    ],
)
def test_a_site_has_the_last_word(tmp_path, content, text, status):
    assert MentionFinder({"a": ["rash"]}, rules_from(tmp_path, content)).find(text)[0].status == status
