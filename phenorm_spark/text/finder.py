"""The public `MentionFinder`, which finds the mentions of concepts in a note."""

from collections.abc import Iterable, Mapping
from datetime import date, datetime
from functools import cached_property
from typing import Any, NamedTuple

from phenorm_spark.errors import InputError
from phenorm_spark.text.context import ContextReader, context_reader
from phenorm_spark.text.escapes import undo_backslash_escapes, undo_excel_escapes, undo_misdecoding, undo_repetitions
from phenorm_spark.text.folding import Folded, fold
from phenorm_spark.text.markup import VisibleText, strip_markup
from phenorm_spark.text.mention import CLASS_AND_FLAGS, Mention, Status, counted_contexts, status_of
from phenorm_spark.text.rules import Rules, load_rules
from phenorm_spark.text.terms import TermIndex, folded_phrases

MAX_NOTE_CHARS = 10_000_000

_AFFIRMED = counted_contexts(None)
# From the outermost wrapping inwards. An escaped tilde is no separator, and markup may have been escaped.
_DECODERS = (
    undo_excel_escapes,
    undo_repetitions,
    undo_backslash_escapes,
    strip_markup,
    undo_misdecoding,
    undo_misdecoding,  # Text is often mis-decoded twice, once by each system that it passes through.
)


class Note(NamedTuple):
    """A note that is ready to search: its visible text, that text folded, and the maps back to the stored note."""

    text: str
    folded: Folded
    # What each decoder that changed the note made of it, in order.
    layers: list[VisibleText]

    def source(self, start: int, end: int) -> tuple[int, int]:
        """The offsets in the stored note of text[start:end]."""
        for layer in reversed(self.layers):
            start, end = layer.source(start, end)
        return start, end


class Explained(NamedTuple):
    """A mention with its cue and the text around it. The texts have no markup, and spaces for line breaks."""

    concept: str
    start: int
    end: int
    status: Status
    contexts: int
    # The phrase, heading or mark that decided the status. It is empty for most current mentions.
    cue: str
    before: str
    term: str
    after: str


class MentionFinder:
    """Finds terms as whole words, in any case and across line breaks, and reads the status of each.

    Where terms overlap the first wins, and of those that start together, the longest. A term that belongs to several
    concepts gives one mention for each. A note may be plain text, HTML or RTF, and may hold the escapes of HL7, Excel
    or JSON.

    Parameters
    ----------
    concepts : mapping of str to list of str
        Each concept's terms.
    rules : Rules, optional
        From `load_rules`. The default is the built-in rules.
    plurals : bool, default False
        Whether a term also matches its regular plural.
    match_case : list of str, optional
        Terms that match only in the letter case that they have here, such as "ALL".
    exclude : mapping of str to list of str, optional
        For a concept, phrases that rule a term out when they overlap it or are within five words of it in its clause.

    Examples
    --------
    >>> from phenorm_spark.text import MentionFinder
    >>> finder = MentionFinder({"seizure": ["seizure"]}, plurals=True)
    >>> [mention.status for mention in finder.find("Two seizures today. PMH: seizure as a child.")]
    ['current', 'historical']
    """

    def __init__(
        self,
        concepts: Mapping[str, Iterable[str]],
        rules: Rules | None = None,
        plurals: bool = False,
        match_case: Iterable[str] = (),
        exclude: Mapping[str, Iterable[str]] | None = None,
    ) -> None:
        terms = {concept: folded_phrases(f"Concept {concept!r}", listed) for concept, listed in concepts.items()}
        cased = [match_case] if isinstance(match_case, str) else list(match_case)
        folded_phrases("match_case", cased)
        exclusions = {name: folded_phrases(f"exclude.{name}", listed) for name, listed in (exclude or {}).items()}
        rules = rules or load_rules()
        self._arguments = terms, rules, plurals, cased, exclusions
        self._terms = TermIndex(terms, plurals, cased, exclusions, rules)
        self._rules = rules

    @cached_property
    def _context(self) -> ContextReader:
        # It takes half a second to build, and a driver that only hands the finder to executors has no use for it.
        return context_reader(self._rules)

    def __reduce__(self) -> tuple[Any, ...]:
        # The lists are far smaller than the automata that are built from them.
        return type(self), self._arguments

    def find(self, text: str | None, written: date | None = None) -> list[Mention]:
        """Every mention, from first to last.

        Parameters
        ----------
        text : str or None
            The note.
        written : date, optional
            The day of the note. With it, a date in the text is past only if it is 60 days or more before that day.

        Returns
        -------
        list of Mention
            Their offsets point into `text`, markup and escapes included.

        Raises
        ------
        InputError
            If the note is not text, or has more than `MAX_NOTE_CHARS` characters.

        Examples
        --------
        >>> from datetime import date
        >>> from phenorm_spark.text import MentionFinder
        >>> finder = MentionFinder({"stroke": ["stroke"]})
        >>> note = "<p>Admitted with a <b>stroke</b> on 3/14/2020.</p>"
        >>> [finder.find(note, day)[0].status for day in (date(2020, 3, 20), date(2021, 3, 20))]
        ['current', 'historical']
        >>> (mention,) = finder.find(note)
        >>> note[mention.start : mention.end]
        'stroke'
        """
        note = prepare_note(text)
        if not note or not (terms := self._terms.search(note.text, note.folded)):
            return []
        origin, new = note.folded.origin, tuple.__new__
        kinds = map(CLASS_AND_FLAGS.__getitem__, self._context.read(note.text, note.folded, terms, _day(written)))
        # tuple.__new__ is several times faster than calling Mention.
        mentions = [
            new(kind, (concept, origin[start], origin[end - 1] + 1) + flags)  # noqa: RUF005
            for (start, end, concepts), (kind, flags) in zip(terms, kinds, strict=True)
            for concept in concepts
        ]
        if note.layers:
            return [new(type(found), (found[0], *note.source(found[1], found[2]), *found[3:])) for found in mentions]
        return mentions

    def count_affirmed(self, text: str | None) -> dict[str, int]:
        """Count the mentions that a build counts when no statuses are chosen.

        Parameters
        ----------
        text : str or None
            The note.

        Returns
        -------
        dict of str to int
            The number of affirmed mentions of each concept that has any.

        Examples
        --------
        >>> from phenorm_spark.text import MentionFinder
        >>> MentionFinder({"gout": ["gout"], "rash": ["rash"]}).count_affirmed("Prior gout. Gout again. No rash.")
        {'gout': 2}
        """
        counts: dict[str, int] = {}
        if (note := prepare_note(text)) and (terms := self._terms.search(note.text, note.folded)):
            for term, contexts in zip(terms, self._context.read(note.text, note.folded, terms, None), strict=True):
                for concept in term[2] if _AFFIRMED[contexts] else ():
                    counts[concept] = counts.get(concept, 0) + 1
        return counts

    def locate(self, note: Note) -> list[tuple[int, int, list[str]]]:
        """The start and end in the visible text, and the concepts, of each term. This is not public."""
        origin, found = note.folded.origin, self._terms.search(note.text, note.folded)
        return [(origin[start], origin[end - 1] + 1, concepts) for start, end, concepts in found]

    def explain(self, note: Note, written: date | None, margin: int) -> list[Explained]:
        """Each mention with `margin` characters on either side, for `phenorm mentions`. It is not public either."""
        if not (terms := self._terms.search(note.text, note.folded)):
            return []
        text, origin, explained = note.text, note.folded.origin, []
        readings = self._context.explain(text, note.folded, terms, written)
        for (first, last, concepts), (contexts, cue) in zip(terms, readings, strict=True):
            start, end = origin[first], origin[last - 1] + 1
            parts = (
                text[slice(*cue or (0, 0))],
                text[max(start - margin, 0) : start],
                text[start:end],
                text[end : end + margin],
            )
            offsets = note.source(start, end)
            texts = [" ".join(part.split()) for part in parts]
            explained += [Explained(concept, *offsets, status_of(contexts), contexts, *texts) for concept in concepts]
        return explained


def prepare_note(text: str | None) -> Note | None:
    """Check a note, undo its escapes and markup, and fold it. Return None for a missing or empty note."""
    if text is not None and not isinstance(text, str):
        raise InputError(f"A note must be text, not {type(text).__name__}.")
    if not text:
        return None
    if len(text) > MAX_NOTE_CHARS:
        raise InputError(f"A note has {len(text):,} characters; the limit is {MAX_NOTE_CHARS:,}.")
    layers = []
    for decode in _DECODERS:
        if layer := decode(text):
            layers.append(layer)
            text = layer.text()
    # The patterns for headings and lists know only the plain space. This moves no offset.
    text = text.replace("\xa0", " ")
    return Note(text, fold(text), layers)


def _day(written: date | None) -> date | None:
    if written is not None and not isinstance(written, date):
        raise InputError(f"written must be a date, not {type(written).__name__}.")
    return written.date() if isinstance(written, datetime) else written
