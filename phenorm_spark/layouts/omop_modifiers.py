"""The status of a row of note_nlp, from term_exists, term_modifiers and term_temporal.

The CDM leaves the last two as free text. The patterns cover its own convention (`Negation=true;Subject=family`),
the attribute names of the common NLP systems, JSON, and bare words.
"""

from pyspark.sql import Column
from pyspark.sql import functions as F

from phenorm_spark.layouts.records import Flag, flags

_TRUE, _FALSE = "true|t|yes|y|1", "false|f|no|n|0"
# Keys whose value names a status.
_STATUS_KEYS = (
    "assertion|assertion status|certainty|status|polarity|negated|negation|negex|context|category|modality|modifiers?|"
    "temporal|temporality|tense"
)
_THE_PATIENT = f"(?:the )?patient(?:/self)?|pt|self|null|none|nan?|n/a|unknown|(?:un|not )specified|default|{_FALSE}"
_ITEM_START, _ITEM_END = r"(?:^|[;,|&(\[{]) *", r"[ .]*(?:$|[;,|&)\]}])"


def _pair(keys: str, values: str) -> str:
    return rf"\b(?:is ?)?(?:{keys}) *[=:] *(?:{values})\b"


def _said(switches: str, words: str) -> str:
    """A pattern for a key among `switches` that is true, or one of `words` alone or as the value of a status key."""
    return f"{_pair(switches, _TRUE)}|{_pair(_STATUS_KEYS, words)}|{_ITEM_START}(?:{words}){_ITEM_END}"


_PATTERNS = {
    Flag.NEGATED: (
        _said("negated|negation|negex|neg|negative|absent", "negated|negation|negative|neg|absent|ruled out"),
        _pair("polarity", "-1|false"),
        _pair("affirmed|exists", _FALSE),
    ),
    Flag.FAMILY: (
        _said(
            "family|family ?history|family ?member|other ?experiencer",
            "family|family ?history(?: ?of)?|family ?member|(?:associated with )?someone else",
        ),
        rf"\b(?:subject|experiencer) *[=:] *(?!(?:{_THE_PATIENT})(?:{_ITEM_END}| +[a-z ]+[=:]))[a-z]",
    ),
    Flag.HYPOTHETICAL: (
        _said(
            "conditional|hypothetical|rule ?out|generic|future",
            "conditional|hypothetical|rule ?out|r/o|future|planned|not particular",
        ),
        # By the CDM's convention, a term of very low certainty does not exist.
        _pair("uncertain|certainty", "very ?low"),
    ),
    Flag.HISTORICAL: (
        _said(
            "historical|history(?: ?of)?|past",
            "historical|history(?: ?of)?|(?:in the )?past|past history|prior|previous|h/o|hx",
        ),
        _pair("doc ?time ?rel", "before(?![ /]overlap)"),
        rf"{_ITEM_START}before{_ITEM_END}|\b(?:years?|months?) ago\b",
    ),
    Flag.UNCERTAIN: (
        _said("uncertain|uncertainty|possible|hedged?", "uncertain|possible|probable|suspected|hedged"),
        _pair("uncertain", "high|moderate|low"),
        _pair("certainty", "low"),
    ),
}
_NOT_THE_PATIENTS = Flag.NEGATED | Flag.FAMILY | Flag.HYPOTHETICAL


def modifier_flags(modifiers: Column, temporal: Column) -> Column:
    """The flags of every status that term_modifiers and term_temporal state."""
    text = F.regexp_replace(F.lower(F.concat_ws(";", modifiers, temporal)), r"""(?:[\s_"']|-(?!1))+""", " ")
    stated = flags({flag: text.rlike("|".join(patterns)) for flag, patterns in _PATTERNS.items()})
    return F.when(modifiers.isNull() & temporal.isNull(), 0).otherwise(stated)


def mention_flags(exists: Column, is_unreadable: Column, stated: Column) -> Column:
    """A mention's flags, from term_exists and the `stated` flags of its modifiers.

    term_exists decides whether the patient has or had the term. The modifiers add detail, and decide where it is empty.
    """
    is_denied = stated.bitwiseAND(int(_NOT_THE_PATIENTS)) != 0
    return (
        F.when(exists, stated.bitwiseAND(int(Flag.HISTORICAL | Flag.UNCERTAIN)))
        .when(~exists & ~is_denied, int(Flag.NEGATED))
        .when(is_unreadable & ~is_denied, int(Flag.BAD_NEGATION))
        .otherwise(stated)
    )
