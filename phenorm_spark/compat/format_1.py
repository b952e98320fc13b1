"""What format 1 stored, in the terms of the present format. Every function takes and returns plain JSON values."""

from typing import Any


def upgraded_model(document: dict[str, Any]) -> dict[str, Any]:
    """A model's JSON in format 2, which only added fields. Their defaults describe a model of format 1."""
    is_old = document["format_version"] == 1 and document.get("kind", "phenorm") == "phenorm"
    return document | {"format_version": 2} if is_old else document


def table_sizes(details: dict[str, Any], rows_written: dict[str, int]) -> dict[str, int]:
    """How many rows each table held after a build. Format 1 did not store this, since every build wrote them all."""
    sizes: dict[str, int] = details.get("rows", rows_written)
    return sizes


def input_locations(input_versions: dict[str, str]) -> dict[str, str]:
    """Where each input table was. Format 1 kept only the text "location (version)"."""
    return {name: text.rpartition(" (")[0] for name, text in input_versions.items()}


def changed_cohort_keys(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """The cohort's keys that differ between two configs, for a model that has no digests of them.

    Lists in files cannot be compared this way.
    """
    old, new = _cohort_settings(before), _cohort_settings(now)
    return [key for key in old | new if old.get(key) != new.get(key)]


def _cohort_settings(config: dict[str, Any]) -> dict[str, Any]:
    cohort = config.get("cohort", {})
    settings = {f"cohort.{key}": value for key, value in cohort.items() if key != "window"}
    groups = [names for rule in cohort.get("entry", ()) for names in (rule.get("codes", ()), *rule.get("same_day", ()))]
    for name in {name for names in (*groups, cohort.get("washout", {}).get("codes", ())) for name in names}:
        settings[f"code_sets.{name}"] = config["code_sets"][name]
    return settings | {"input.where": config["input"].get("where")}
