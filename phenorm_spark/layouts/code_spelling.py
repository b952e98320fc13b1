"""The many ways in which one code is written, in lists and in data, and the standard form that they are matched in.

A system that is not known here is a site's own. Its codes are taken as they are written, since they could be anything.
Executors import this module.
"""

import re
import string
from collections.abc import Iterator
from decimal import Decimal
from functools import lru_cache
from itertools import product
from typing import NamedTuple

_OID = "2.16.840.1.113883."
# Each standard system, with its other names: those of the UMLS and VSAC, its URIs in FHIR, and its OIDs in HL7.
_OTHER_NAMES = {
    "ICD10CM": ("hl7.org/fhir/sid/icd-10-cm", f"{_OID}6.90"),
    "ICD10PCS": ("hl7.org/fhir/sid/icd-10-pcs", "cms.gov/Medicare/Coding/ICD10", f"{_OID}6.4"),
    "ICD10": ("ICD10WHO", "hl7.org/fhir/sid/icd-10", f"{_OID}6.3"),
    # OMOP files ICD-9-CM's procedures under a vocabulary of their own. Here the domain tells them apart.
    "ICD9CM": ("ICD9PROC", "ICD9PCS", "hl7.org/fhir/sid/icd-9-cm", f"{_OID}6.2", f"{_OID}6.103", f"{_OID}6.104"),
    "ICD9": ("hl7.org/fhir/sid/icd-9", f"{_OID}6.42"),
    "SNOMED": ("SNOMEDCT", "SNOMEDCT_US", "SCT", "snomed.info/sct", f"{_OID}6.96"),
    "LOINC": ("LN", "LNC", "loinc.org", f"{_OID}6.1"),
    "RXNORM": ("RXCUI", "nlm.nih.gov/research/umls/rxnorm", f"{_OID}6.88"),
    "NDC": ("NDC10", "NDC11", "hl7.org/fhir/sid/ndc", f"{_OID}6.69"),
    "ATC": ("whocc.no/atc", f"{_OID}6.73"),
    "CVX": ("hl7.org/fhir/sid/cvx", f"{_OID}12.292"),
    "CPT4": ("CPT", "ama-assn.org/go/cpt", f"{_OID}6.12"),
    "HCPCS": (
        *("HCPCS Level II", "cms.gov/Medicare/Coding/HCPCSReleaseCodeSets"),
        *("bluebutton.cms.gov/resources/codesystem/hcpcs", f"{_OID}6.285"),
    ),
}
# The domain of each system that has only one, or nearly so.
USUAL_DOMAINS = {
    **dict.fromkeys(("ICD10CM", "ICD9CM", "ICD10", "ICD9"), "condition"),
    **dict.fromkeys(("ICD10PCS", "CPT4", "HCPCS"), "procedure"),
    **dict.fromkeys(("RXNORM", "RXNORMEXTENSION", "NDC", "ATC"), "drug"),
    "LOINC": "measurement",
}
# Systems whose codes are whole numbers with no leading zero, so that a column of numbers does them no harm.
WHOLE_NUMBER_SYSTEMS = ("SNOMED", "RXNORM", "OMOP")

_SEVERAL = re.compile(r"\s*[,;|]\s*|(?<=[\w.]{3})\s+(?=[A-Za-z]?[0-9][0-9.]{2})")
_EXPONENT = re.compile(r"([1-9](?:[.,][0-9]+)?)E\+?([0-9]{1,2})(?<!^[0-9]E[0-9])(?<!^[0-9]E[0-9]{2})", re.IGNORECASE)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(?:\d{{1,2}}[-/ ]{_MONTH}(?:[-/ ]\d+)?|{_MONTH}[-/ ]\d+|\d{{1,2}}[/.]\d{{1,2}}[/.]\d{{2,4}}|\d{{4}}-\d\d-\d\d)"
    r"(?:[ T]\d\d?:.*)?",
    re.IGNORECASE,
)
_RANGE = re.compile(r"([A-Z]?[0-9][0-9A-Z.]*?)[.*%]*\s*(?:-|:|\.\.|TO|THRU|THROUGH)\s*([A-Z]?[0-9][0-9A-Z.]*?)[.*%]*")
_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-"))
# How a spreadsheet is told to keep a code as text: '041.11 or ="041.11".
_KEPT_AS_TEXT = re.compile(r"'([^']+)'?|=\"(.+)\"")
_NEVER_IN_A_CODE = re.compile(r"['\"=#<>()\[\]]|[^ -~\u00a0\u2010-\u2014\u2020\u2212]")
# Each phenotype, in each task, asks about much the same codes.
_MOST_REMEMBERED = 100_000
_MOST_WILDCARDS = 3
_MOST_IN_A_RANGE = 100_000


class Entry(NamedTuple):
    """What one entry of a list stands for."""

    # Codes in their standard form. A trailing * matches a prefix.
    patterns: list[str]
    # How the entry was damaged, if it was, in words that follow "it".
    damage: str | None = None


def _squeezed(system: str) -> str:
    """A system's name without what varies in it: letter case, punctuation, a URI's scheme and a version after |."""
    bare = re.sub(r"^(?:URN:OID:|HTTPS?://(?:WWW\.)?)|/*(?:\|.*)?$", "", system.strip().upper())
    return bare if bare.startswith(_OID) else re.sub(r"[\s_.-]", "", bare.translate(_DASHES)) or system


_SYSTEM_OF_NAME = {_squeezed(name): system for system, names in _OTHER_NAMES.items() for name in (system, *names)}


@lru_cache(maxsize=1000)
def standard_system(system: str) -> str:
    """The one name of a system that may be written as ICD-10-CM, as a URI or as an OID."""
    name = _squeezed(system)
    return _SYSTEM_OF_NAME.get(name, name)


def is_known_system(system: str) -> bool:
    """Whether a system, under its standard name, is a public one whose codes have a known form."""
    return system in _OTHER_NAMES or system.startswith("ICD")


@lru_cache(maxsize=_MOST_REMEMBERED)
def standard_forms(domain: str, system: str, code: str) -> list[str]:
    """What a code stands for, given its system's standard name. Only an NDC that lacks digits has several forms."""
    if system.startswith("ICD"):
        return [_icd(domain, system, code.upper())]
    code = _whole_number(code, system)
    if system == "NDC":
        return _ndc(code.translate(_DASHES))
    if system in ("CPT4", "HCPCS") and code.isdecimal():
        return [code.zfill(5)]
    return [code.upper().translate(_DASHES) if system in _OTHER_NAMES else code]


def read_entry(domain: str, system: str, text: str) -> Entry:
    """The codes that an entry of a list stands for, be it a code, a prefix, a range or a pattern such as 410.x1."""
    if is_known_system(system) and (guarded := _KEPT_AS_TEXT.fullmatch(text)):
        text = guarded[1] or guarded[2]
    if damage := damage_to(domain, system, text):
        if len(parts := _several(system, text)) > 1:
            return Entry([pattern for part in parts for pattern in read_entry(domain, system, part).patterns], damage)
        return Entry(_patterns(domain, system, text), damage)
    ends = _RANGE.fullmatch(text.upper().translate(_DASHES))
    if ends and (system.startswith("ICD") or system in ("CPT4", "HCPCS", "ATC")):
        patterns = _range(domain, system, *ends.groups())
        return Entry(patterns) if patterns else Entry([text], "is no range that ascends, so it matches nothing")
    if is_known_system(system) and re.search(r"[%?].|\?$", text):
        return Entry([text], "has a wildcard that is not understood, so it matches nothing")
    return Entry(_patterns(domain, system, text))


@lru_cache(maxsize=_MOST_REMEMBERED)
def damage_to(domain: str, system: str, code: str) -> str | None:
    """What a spreadsheet or an export has done to a code, in words that follow "it"; or None."""
    if _EXPONENT.fullmatch(code) and not system.startswith("ICD") and _whole_number(code, system) == code:
        return "is a number in E notation, whose last digits are lost"
    if not is_known_system(system):
        return None
    if _DATE.fullmatch(code):
        return "looks like a date, which a spreadsheet may have made of a code"
    if len(_several(system, code)) > 1:
        return "holds several codes"
    if _NEVER_IN_A_CODE.search(code):
        return "has a character that no code of its system has"
    is_icd9 = system.startswith("ICD9")
    if is_icd9 and re.match(r"[0-9]\.[0-9]" if domain == "procedure" else r"[0-9]{1,2}\.[0-9]", code):
        return "has lost its leading zero, which was put back, and may have lost zeros at its end too"
    return None


def scan_prefixes(system: str, pattern: str) -> set[str]:
    """Prefixes, of which every spelling of a code that matches the pattern has one, without its dots and spaces."""
    # In an NDC only the labeler comes before the first hyphen or missing zero.
    start = pattern.rstrip("*")[:5] if system == "NDC" else pattern.rstrip("*").partition("-")[0]
    starts = [start]
    if system.startswith("ICD"):
        # A comma may stand for the dot, which in an ICD-9 procedure follows two digits.
        places = (2, 3) if system.startswith("ICD9") else (3,)
        starts += [f"{start[:place]}," for place in places if len(start) > place]
    zeros = len(start) - len(start.lstrip("0"))
    return {written[lost:] for written in starts for lost in range(zeros + 1)}


def _several(system: str, text: str) -> list[str]:
    is_range = _RANGE.fullmatch(text.upper().translate(_DASHES))
    is_decimal_comma = system.startswith("ICD") and re.fullmatch(r"[A-Za-z]?[0-9]{2,3},[0-9]{1,2}", text)
    return [text] if is_range or is_decimal_comma else [part for part in _SEVERAL.split(text) if part]


def _whole_number(code: str, system: str) -> str:
    """A code that was saved as a float, such as 31500.0 or 3.15E+4, in plain digits if none of them is lost.

    A short code of a site's own keeps its .0, since it may be a diagnosis such as 577.0.
    """
    if whole := re.fullmatch(r"([0-9]+)\.0+", code):
        return whole[1] if system in _OTHER_NAMES or system == "OMOP" or len(whole[1]) > 3 else code
    if (number := _EXPONENT.fullmatch(code)) and len(re.sub("[.,]", "", number[1])) == int(number[2]) + 1 <= 15:
        return f"{Decimal(code.replace(',', '.')):f}"
    return code


def _icd(domain: str, system: str, code: str) -> str:
    """An ICD code with no dot, no padding, and any leading zeros that its dot shows to be lost."""
    code = re.sub(r"(?<=^[A-Z0-9]{3}),(?=[0-9]{1,2}$)|(?<=^[0-9]{2}),(?=[0-9]{1,2}$)", ".", code)
    if system.startswith("ICD9"):
        category, dot, rest = re.sub(r"^([0-9]{4,5})\.0$", r"\1", code).partition(".")
        code = category.zfill(2 if domain == "procedure" else 3) + dot + rest if category.isdecimal() else code
    code = code.replace(".", "").replace(" ", "")
    if system.startswith("ICD10") and system != "ICD10PCS":
        # Some countries fill a category up with an X or a dash, or mark a code with a dagger or an asterisk.
        code = re.sub(r"(?<=^[A-Z][0-9]{2})X+$", "", code.rstrip("-\u2020+*!"))
    return code


def _ndc(code: str) -> list[str]:
    """An NDC as the 11 digits of a claim. Without hyphens, 10 digits could lack a zero in any of three places."""
    if re.fullmatch(r"[0-9]{1,6}(-[0-9]{1,4}){1,2}", code):
        parts = zip(code.split("-"), (5, 4, 2), strict=False)
        return ["".join(part.lstrip("0").zfill(width) for part, width in parts)]
    if not code.isdecimal() or len(code) > 10:
        return [code]
    places = (0, 5, 9) if len(code) == 10 else ()
    return list(dict.fromkeys([code, code.zfill(11), *(f"{code[:place]}0{code[place:]}" for place in places)]))


def _patterns(domain: str, system: str, text: str) -> list[str]:
    """The patterns of an entry that is one code, perhaps with wildcards."""
    if system.startswith("ICD"):
        return _icd_patterns(domain, system, text)
    if text.endswith("*") or (text.endswith("%") and system in _OTHER_NAMES):
        start = text[:-1].upper() if system in _OTHER_NAMES else text[:-1]
        is_hyphenated = system == "NDC" and "-" in start
        return [_ndc_start(start) + "*" if is_hyphenated else start + "*"]
    # A site's own code may really end in %, as the unit of a lab does.
    if re.fullmatch(r"[A-Za-z]?[0-9][\w.]*%", text):
        return [text, text[:-1] + "*"]
    forms = standard_forms(domain, system, text)
    is_product = system == "NDC" and text.translate(_DASHES).count("-") == 1
    return [forms[0] + "*"] if is_product else forms


def _ndc_start(start: str) -> str:
    """The start of an NDC with hyphens, as digits. A product of three or four digits is taken to be whole."""
    labeler, *rest = start.split("-")
    product, package = [*rest, ""][:2]
    return labeler.zfill(5) + (product.zfill(4) if len(product) > 2 else product) + package


def _icd_patterns(domain: str, system: str, text: str) -> list[str]:
    # In ICD-10-PCS an X is a character like any other. In ICD-10-CM so is a capital X within a code.
    ending = r"[*%]$" if system == "ICD10PCS" else r"(?<=[0-9A-WYZ.])[xX_-]+[*%]?$|[*%]$"
    start = re.sub(ending, "", text.translate(_DASHES))
    is_prefix = start != text.translate(_DASHES)
    if is_prefix and re.fullmatch(r"[0-9]{0,2}", start):
        return [start + "*"]
    wild = "xX_" if system.startswith("ICD9") else "" if system == "ICD10PCS" else "x_"
    choices = [string.digits + "X" if place > 2 and letter in wild else letter for place, letter in enumerate(start)]
    if sum(len(choice) > 1 for choice in choices) > _MOST_WILDCARDS:
        choices = list(start)
    forms = (_icd(domain, system, "".join(letters).upper()) for letters in product(*choices))
    return [form + "*" if is_prefix else form for form in forms]


def _range(domain: str, system: str, low: str, high: str) -> list[str]:
    """The patterns of every code from `low` to `high`, and of those below them. It is empty if they do not ascend."""
    if system in ("CPT4", "HCPCS"):
        return _numbered_range(low, high)
    low, high = (end if system == "ICD10PCS" else re.sub(r"\.?X+$", "", end) for end in (low, high))
    # The upper end may give only the digits that differ, as in I60-64.
    is_short = high.replace(".", "").isdecimal() and not low[0].isdecimal()
    if is_short and len(high.partition(".")[0]) == 2 and "." not in low.removesuffix(high):
        high = low[0] + high
    elif high.isdecimal() and len(high) < min(len(low), 3):
        high = low[: -len(high)] + high
    low, high = (standard_forms(domain, system, end)[0] for end in (low, high))
    return list(_covering("", low, high)) if low[: len(high)] <= high else []


def _covering(start: str, low: str, high: str) -> Iterator[str]:
    """The fewest patterns for the codes with this start that sort from `low` to `high` or begin with `high`."""
    if start >= low and (start == high or (start < high and not high.startswith(start))):
        yield start + "*"
    elif low.startswith(start) or high.startswith(start):
        if start >= low:
            yield start
        for letter in string.digits + string.ascii_uppercase:
            yield from _covering(start + letter, low, high)


def _numbered_range(low: str, high: str) -> list[str]:
    """CPT and HCPCS codes are counted through, so that 10000-19999 does not take in 1000F."""
    first, last = (re.fullmatch(r"([A-Z]?)([0-9]+)([A-Z]?)", end) for end in (low, high))
    if not (first and last) or last[1] not in ("", first[1]) or last[3] != first[3]:
        return []
    top = first[2][: -len(last[2])] + last[2]
    numbers = range(int(first[2]), min(int(top), int(first[2]) + _MOST_IN_A_RANGE) + 1)
    return [f"{first[1]}{number:0{5 - len(first[1] + first[3])}}{first[3]}" for number in numbers]
