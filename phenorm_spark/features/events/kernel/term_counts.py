"""Passes over the cohort's notes that help with the terms. Each gives counts as `COUNTS`, to be added up over tasks."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby

import pyarrow as pa

from phenorm_spark.features.events.kernel.inspection import cohort_notes
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.text.abbreviations import aliases
from phenorm_spark.text.finder import Note
from phenorm_spark.text.folding import fold
from phenorm_spark.text.phrases import PhraseIndex

COUNTS = pa.schema(
    {
        # What each pass means by these two is in its docstring.
        "phrase": pa.string(),
        "form": pa.string(),
        "mentions": pa.int64(),
        "patients": pa.int64(),
        "patients_with_concept": pa.int64(),
    }
)
# The forms that `count_phrases` counts.
ANY_CASE, CAPITALS, LOWER_CASE = "any", "capitals", "lower"


def find_abbreviations(plan: Plan, known: list[str], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The abbreviations that notes define in brackets, where either side has one of the `known` folded phrases.

    The `phrase` is the long form, and the `form` is the abbreviation as it is written.
    """
    index, totals = PhraseIndex(dict.fromkeys(known, True)), _Totals()
    for notes in _notes_by_patient(plan, batches):
        found: Counter[tuple[str, str]] = Counter()
        for text, folded, _ in notes:
            for long_start, long_end, start, end in aliases(text, folded):
                long = "" if long_start is None else folded.text[long_start:long_end]
                if long and (folded.text[start:end] in index or index.search(fold(long))):
                    found[long, text[folded.origin[start] : folded.origin[end - 1] + 1]] += 1
        totals.add_patient(found)
    yield totals.batch()


def count_phrases(
    plan: Plan, terms: Mapping[str, list[str]], wanted: Mapping[str, list[str]], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """How often each `wanted` phrase would be found beside the present `terms`, in each of three `form`s of case.

    Both map a folded phrase to its concepts. A patient is "with the concept" who has a present term of it.
    """
    index, totals = PhraseIndex({phrase: phrase for phrase in (*terms, *wanted)}), _Totals()
    for notes in _notes_by_patient(plan, batches):
        found: Counter[tuple[str, str]] = Counter()
        concepts: set[str] = set()
        for text, folded, _ in notes:
            for start, end, phrase in index.search(folded):
                concepts.update(terms.get(phrase, ()))
                if phrase in wanted:
                    written = text[folded.origin[start] : folded.origin[end - 1] + 1]
                    found[phrase, ANY_CASE] += 1
                    found[phrase, CAPITALS] += written.isupper()
                    found[phrase, LOWER_CASE] += written.islower()
        totals.add_patient(+found, {key for key in found if concepts.intersection(wanted[key[0]])})
    yield totals.batch()


def _notes_by_patient(plan: Plan, batches: Iterable[pa.RecordBatch]) -> Iterator[Iterator[Note]]:
    for chunk, notes in cohort_notes(plan, batches):
        owned = ((chunk.patient[place], note) for place, note, _ in notes)
        for _, its in groupby(owned, lambda pair: pair[0]):
            yield (note for _, note in its)


class _Totals:
    def __init__(self) -> None:
        self._sums: dict[tuple[str, str], list[int]] = defaultdict(lambda: [0, 0, 0])

    def add_patient(self, found: Mapping[tuple[str, str], int], with_concept: Iterable[tuple[str, str]] = ()) -> None:
        for key, mentions in found.items():
            sums = self._sums[key]
            sums[:] = sums[0] + mentions, sums[1] + 1, sums[2] + (key in with_concept)

    def batch(self) -> pa.RecordBatch:
        rows = [dict(zip(COUNTS.names, (*key, *sums), strict=True)) for key, sums in self._sums.items()]
        return pa.RecordBatch.from_pylist(rows, schema=COUNTS)
