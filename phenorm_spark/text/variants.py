"""Other ways in which a term may be written. Most are never used, so each is to be looked for in the notes."""

import re
from collections.abc import Iterator

from phenorm_spark.text.folding import fold_phrase
from phenorm_spark.text.terms import plural_of

_MOST_WORDS = 5
_SMALL_WORDS = frozenset(["of", "the", "and", "in", "to", "with", "on", "for", "a", "an"])
_VERBS = ("is", "was", "are", "were", "remains", "remained", "has been")
_ADVERBS = ("", "also ", "still ", "markedly ", "mildly ", "significantly ", "slightly ", "very ", "found to be ")
_PLACES = ("of", "of the", "in the", "of his", "of her", "in his", "in her", "of the left", "of the right")
# "Lipase was elevated" says what "elevated lipase" does.
_PREDICATES = frozenset(
    ["high", "low", "positive", "abnormal", "swollen", "tender", "rising", "falling", "tight", "up"]
)
_PLACE_LAST = re.compile(r"(.+?) (?:of|in) (?:the )?(.+)")
# What vocabularies add to a name, and no note has.
_QUALIFIER = re.compile(r"\s*\((?:[a-z]+ ?){1,3}\)$|,? (?:nos|unspecified)$|^\[[a-z]\] ?", re.IGNORECASE)
_SUFFIXES = ("ing", "ion")
_SHORTEST_STEM = 5
_LONGEST_ABBREVIATION = 7

# Short words of English and of notes that an abbreviation or a synonym is likely to coincide with.
COMMON_WORDS = frozenset(
    """a ad add ago aid aids air all am an and any apt are arc arm art as ash at ate attack bad bag bar be bed bid
    big bit block bp burn but by cad can cap car cat cc cm cold cop cord crisis cry cup cut dad day did die dip do
    dot dr drop dry due ear eat ed end er eye fad fall far fat fed few fit fits for gap gas get go got gum gut had
    ham has hat he her hi him hip his hit hot hr ice id if ill im in is it its iv jet key lab lad lap led leg let
    lip lot low mad man map mass may md me men met mg ml mm mr ms my nap net new no nod not now of off oh oil ok
    old on one or our out pad pan pat pe pen per pet pid pin pit pm po pop pt put ram ran rap rat raw red rib rod
    run sad sap sat saw say see set she shock sign sin sip sir sit so sob son sore spell stroke sum sun tab tap
    tar tee ten the tie tin tip to toe ton too top try tub turn two up us use was way we wet who why win yes yet
    """.split()  # noqa: SIM905
)


def is_abbreviation(term: str) -> bool:
    return len(term) <= _LONGEST_ABBREVIATION and " " not in term and sum(map(str.isupper, term)) > 1


def as_in_notes(name: str) -> str:
    """A vocabulary's name as a note would have it: "Infarction, Myocardial (disorder)" is "myocardial infarction"."""
    plain = _QUALIFIER.sub("", _QUALIFIER.sub("", name.strip()))
    plain = " ".join(reversed(plain.split(", "))) if plain.count(", ") == 1 else plain
    return " ".join(word if is_abbreviation(word) else word.lower() for word in plain.split())


def with_parts(name: str) -> list[str]:
    """SNOMED writes an abbreviation beside its meaning, as in "MI - Myocardial infarction". This gives each of them."""
    first, dash, rest = name.partition(" - ")
    return [first, rest] if dash and is_abbreviation(first) else [name]


def initials(term: str) -> Iterator[str]:
    """The first letters of a term's words, with and without words such as "of"."""
    words = re.split(r"[ /-]", fold_phrase(term))
    if len(words) <= _MOST_WORDS and all(word[:1].isalpha() for word in words):
        # An abbreviation within the term stays whole, as in GIB for "GI bleed".
        whole = {word.lower() for word in term.split() if is_abbreviation(word)}
        for chosen in (words, [word for word in words if word not in _SMALL_WORDS]):
            if len(chosen) > 1:
                yield "".join(word if word in whole else word[0] for word in chosen).upper()


def other_orders(term: str) -> Iterator[str]:
    """The term with its words in another order: "lipase was elevated", "swelling of the lips", "hip fracture"."""
    if placed := _PLACE_LAST.fullmatch(term):
        yield f"{placed[2]} {placed[1]}"
        yield f"{placed[2].removesuffix('s')} {placed[1]}"
    words = term.split()
    if placed or not 1 < len(words) <= _MOST_WORDS:
        return
    for cut in {1, len(words) - 1}:
        first, last = " ".join(words[:cut]), " ".join(words[cut:])
        yield from (f"{last}{comma} {first}" for comma in ("", ","))
        for place in filter(None, (first, plural_of(first))):
            yield from (f"{last} {link} {place}" for link in _PLACES)
    for subject, predicate in ((" ".join(words[1:]), words[0]), (" ".join(words[:-1]), words[-1])):
        if predicate.endswith("ed") or predicate in _PREDICATES:
            for noun in (subject, f"{subject} level", f"{subject} levels"):
                yield f"{noun} {predicate}"
                yield from (f"{noun} {verb} {adverb}{predicate}" for verb in _VERBS for adverb in _ADVERBS)


def other_forms(term: str, *, with_plural: bool) -> Iterator[str]:
    """The term with or without its hyphens, with a shorter last word as in "infarct", and perhaps in the plural."""
    if "-" in term:
        yield from (term.replace("-", " "), term.replace("-", ""))
    elif term.count(" ") == 1:
        yield term.replace(" ", "-")
    for suffix in _SUFFIXES:
        if term.endswith(suffix) and len(term.split()[-1]) >= _SHORTEST_STEM + len(suffix) and " " in term:
            yield term.removesuffix(suffix)
    if with_plural and not is_abbreviation(term) and (plural := plural_of(fold_phrase(term))):
        yield plural
