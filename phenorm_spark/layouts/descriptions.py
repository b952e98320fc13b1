"""What features are called in words: from a list that the config names, OMOP's concepts or MEDS's metadata."""

from collections.abc import Collection

from pyspark.sql import functions as F

from phenorm_spark.config import Config
from phenorm_spark.errors import InputError
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.codes import DOMAINS, Code, spell
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.method.options import normalize_name
from phenorm_spark.readers import Reader, read_list

_KEY = "report.descriptions"


def describe_features(features: Collection[str], config: Config, reader: Reader, journal: Journal) -> dict[str, str]:
    """The words for those features that have any. The config's list comes before the site's own tables."""
    listed = listed_descriptions(config)
    found = {name: listed[key] for name in features for key in reversed(_keys(name)) if key in listed}
    codes = {name: code for name in features if name not in found and (code := _code_of(name))}
    if codes and config.input.layout != "wide":
        try:
            known = _look_up(codes.values(), config, reader)
        except InputError as error:
            journal.warn(f"The report shows codes without their descriptions. {error}")
        else:
            found |= {name: known[code] for name, code in codes.items() if code in known}
    return found


def listed_descriptions(config: Config) -> dict[str, str]:
    """The descriptions in the list that the config names, each under one of the keys that `_keys` gives."""
    if config.report.descriptions is None:
        return {}
    table = read_list(config.report.descriptions, config.report, _KEY)
    if "description" not in table or not {"feature", "code"} & set(table):
        raise InputError(f"{_KEY} needs the columns feature and description, or system, code and description.")
    listed: dict[str, str] = {}
    for row in table.dropna(subset="description").fillna("").to_dict("records"):
        if row.get("feature"):
            listed.setdefault(_keys(row["feature"])[0], row["description"])
        elif row.get("code") and row.get("system"):
            listed.setdefault(
                _keys_of_code(spell(row.get("domain", ""), row["system"], row["code"]))[0], row["description"]
            )
        elif row.get("code"):
            listed.setdefault(_undotted(row["code"]), row["description"])
    return listed


def _code_of(feature: str) -> Code | None:
    """The code that a feature is named for, if any. For codes that are rolled up, it is their common start."""
    parts = feature.removesuffix("*").split(":", 2)
    return spell(*parts) if len(parts) == 3 and parts[0].lower() in DOMAINS else None


def _keys(feature: str) -> list[str]:
    """The ways that a list may name a feature, the most exact first."""
    code = _code_of(feature)
    return _keys_of_code(code) if code else [normalize_name(feature), _undotted(feature)]


def _keys_of_code(code: Code) -> list[str]:
    return [normalize_name(code.name), normalize_name(code._replace(domain="").name), _undotted(code.code)]


def _undotted(code: str) -> str:
    return normalize_name(code).replace(".", "")


def _look_up(codes: Collection[Code], config: Config, reader: Reader) -> dict[Code, str]:
    warehouse = Warehouse(config, reader)
    table = warehouse.layout.code_descriptions(warehouse.site)
    if table is None:
        return {}
    # A loose filter keeps all but a few rows on the executors; the exact spelling is settled here.
    is_near = F.lower(F.translate("code", ".", "")).isin([code.code.lower().replace(".", "") for code in codes])
    rows = table.where(is_near).dropna().distinct().collect()
    known: dict[Code, str] = {}
    for row in sorted(rows):
        for domain in [row.domain] if "domain" in table.columns else DOMAINS:
            known.setdefault(spell(domain, row.system, row.code), row.description)
    return known
