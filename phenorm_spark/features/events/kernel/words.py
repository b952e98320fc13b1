"""The words of a chunk's notes, counted for each note and for each patient."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from phenorm_spark.features.events.kernel.plan import WORD, WordRules, key_of
from phenorm_spark.text.terms import as_word


class ChunkWords:
    """`places`, `columns` and `counts` say which note has which of `names` how often.

    Only the whole cohort tells which words are common, so rows hold the keys of all of them until it is known.
    Nothing here outlives its chunk, which keeps a task's memory from growing with the number of distinct words.
    """

    def __init__(self, rules: WordRules, notes: list[int], spaced: list[str]) -> None:
        """`spaced` holds each note's folded text, with its punctuation blanked."""
        tokens = pc.ascii_split_whitespace(pa.array(spaced, pa.large_string()))
        coded = pc.dictionary_encode(tokens.flatten())
        numbers: dict[str, int] = {}
        words = map(as_word, coded.dictionary.to_pylist())
        column_of = [-1 if not w or w in rules.left_out else numbers.setdefault(w, len(numbers)) for w in words]
        columns = np.array(column_of, dtype=np.int64)[coded.indices.to_numpy()]
        owners, kept = pc.list_parent_indices(tokens).to_numpy(), columns >= 0
        table = sparse.csr_array(
            (np.ones(kept.sum()), (owners[kept], columns[kept])), (len(notes), len(numbers))
        ).tocoo()
        self.places, self.columns, self.counts = np.array(notes, dtype=np.int64)[table.row], table.col, table.data
        self.names = [WORD + word for word in numbers]
        self.keys = np.array([key_of(name) for name in self.names], dtype=np.int64)

    def patients(self, patient: np.ndarray) -> np.ndarray:
        """How many patients have each word, given every record's patient."""
        pairs = np.unique(patient[self.places] * len(self.names) + self.columns)
        return np.bincount(pairs % max(len(self.names), 1), minlength=len(self.names))
