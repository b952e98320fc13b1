"""Compiling the rules into triggers: for each phrase, what it does in every list that holds it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from operator import attrgetter

import ahocorasick

from phenorm_spark.text.dates import BARE_MONTHS, SHORT_YEARS, YEARS
from phenorm_spark.text.mention import CONTEXTS, EVERY_CONTEXT, FAMILY, HYPOTHETICAL, NEGATED, RULE_OUT
from phenorm_spark.text.rules import ROLES, Rules


@dataclass(slots=True)
class Trigger:
    """A phrase's mask of contexts for each of `ROLES`. A pseudo-trigger has none: it only hides shorter phrases."""

    before: int = 0
    after: int = 0
    just_before: int = 0
    just_after: int = 0
    near_before: int = 0
    after_list: int = 0
    after_dose: int = 0
    closing: int = 0
    around: int = 0
    if_discussed: int = 0
    answers: int = 0
    headings: int = 0
    sections: int = 0
    ends: int = 0
    section_ends: int = 0
    cancels: int = 0
    resumes: int = 0
    continues: int = 0
    is_major_heading: bool = False
    is_minor_heading: bool = False
    is_aside: bool = False
    is_yes: bool = False
    is_year: bool = False
    # Summaries of the fields above, so that the scan need not test every role.
    may_head: bool = False
    may_answer: bool = False
    # A term must start or end within this many characters of it for its other roles to matter.
    reach_ahead: int = 0
    reach_back: int = 0
    # True for a phrase that does nothing unless a scope or a section is open.
    only_ends: bool = False


_SWITCHES = {
    "sections": "is_major_heading",
    "minor_sections": "is_minor_heading",
    "asides": "is_aside",
    "yes": "is_yes",
}
_FIELDS = attrgetter(*Trigger.__slots__)
# The furthest that each role looks for a term, in folded characters.
_AHEAD = {"just_before": 45, "near_before": 155, "resumes": 600, "continues": 600, "if_discussed": 600}
_AHEAD |= {"around": 600, "is_year": 600}
_BACK = {"just_after": 45, "after": 65, "after_dose": 105, "closing": 105, "cancels": 105, "after_list": 305}
_BACK |= {"if_discussed": 305, "around": 305, "is_year": 305}
_ROLES_AHEAD, _ROLES_BACK = attrgetter(*_AHEAD), attrgetter(*_BACK)


def gather_triggers(rules: Rules) -> dict[str, Trigger]:
    """Map each phrase of the rules, and each year, to its Trigger."""
    triggers: dict[str, Trigger] = {}

    def listed(key: str) -> Iterator[Trigger]:
        return (triggers.setdefault(phrase, Trigger()) for phrase in rules.phrases(key))

    for place, context in enumerate(CONTEXTS):
        for role in ROLES:
            for trigger in listed(f"{context}.{role}"):
                setattr(trigger, role, getattr(trigger, role) | 1 << place)
    for trigger in listed("hypothetical.ends"):
        trigger.ends |= RULE_OUT
    for phrase in rules.added("family.ends"):
        triggers[phrase].section_ends |= FAMILY
    for key, switch in _SWITCHES.items():
        for trigger in listed(f"general.{key}"):
            setattr(trigger, switch, True)
    for year in (*YEARS, *SHORT_YEARS, *BARE_MONTHS):
        triggers.setdefault(year, Trigger()).is_year = True
    from_site = {phrase for context in CONTEXTS for role in ROLES for phrase in rules.added(f"{context}.{role}")}
    pseudo = set(rules.phrases("general.pseudo")) - from_site | set(rules.added("general.pseudo"))
    triggers |= {phrase: Trigger() for phrase in pseudo}
    for trigger in listed("general.ends"):
        trigger.ends = EVERY_CONTEXT
    for phrase in rules.added("general.ends"):
        triggers[phrase].section_ends |= FAMILY
    _add_overlaps(triggers)
    _inherit_from_shorter_phrases(triggers, pseudo, from_site)
    for trigger in triggers.values():
        trigger.before |= trigger.headings
        trigger.sections |= trigger.headings
        trigger.may_head = bool(trigger.sections or trigger.is_major_heading or trigger.is_minor_heading)
        trigger.may_answer = bool(trigger.answers or trigger.is_yes)
        trigger.reach_ahead = max(compress(_AHEAD.values(), _ROLES_AHEAD(trigger)), default=0)
        trigger.reach_back = max(compress(_BACK.values(), _ROLES_BACK(trigger)), default=0)
        looks = trigger.may_answer or trigger.reach_ahead or trigger.reach_back
        trigger.only_ends = not (trigger.before or trigger.sections or trigger.is_minor_heading or looks)
    # Tens of thousands of phrases have a few hundred meanings. Sharing them spares memory and the garbage collector.
    shared: dict[tuple[int, ...], Trigger] = {}
    return {phrase: shared.setdefault(_FIELDS(trigger), trigger) for phrase, trigger in triggers.items()}


def _add_overlaps(triggers: dict[str, Trigger]) -> None:
    """Of overlapping phrases only the first is found, so ", I" would hide "I considered". This joins such pairs."""
    for phrase, trigger in list(triggers.items()):
        if trigger.before or trigger.near_before or trigger.just_before or trigger.continues or trigger.resumes:
            words = phrase.split()
            for lead in (", ", "and "):
                if any(lead + " ".join(words[:size]) in triggers for size in range(1, len(words))):
                    triggers.setdefault(lead + phrase, replace(trigger))


def _inherit_from_shorter_phrases(triggers: dict[str, Trigger], pseudo: set[str], from_site: set[str]) -> None:
    """Give each phrase the effects of the shorter phrases inside it, since only the longest match is found.

    "was admitted" ends whatever "admitted" ends. If a site lists "history of" as negated, "past history of" is too.
    """
    ends = {phrase: (trigger.ends, trigger.section_ends) for phrase, trigger in triggers.items() if trigger.ends}
    from_site = from_site - pseudo
    shorter = ahocorasick.Automaton()
    for part in {*ends, *from_site}:
        shorter.add_word(f" {part} ", part)
    shorter.make_automaton()
    for phrase, trigger in triggers.items():
        if phrase in pseudo or not shorter:
            continue
        parts = {part for _, part in shorter.iter(f" {phrase} ")}
        for part in ends.keys() & parts:
            trigger.ends |= ends[part][0]
            trigger.section_ends |= ends[part][1]
        hidden = parts & from_site
        if hidden and not any(getattr(trigger, role) & (NEGATED | FAMILY | HYPOTHETICAL) for role in ROLES[:4]):
            for part in hidden:
                for role in ROLES:
                    setattr(trigger, role, getattr(trigger, role) | getattr(triggers[part], role))
