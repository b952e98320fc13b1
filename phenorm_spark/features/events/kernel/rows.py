"""From a task's records to its rows of the cohort."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from phenorm_spark.features.events.kernel import measures
from phenorm_spark.features.events.kernel.chunk import Chunk, whole_patients
from phenorm_spark.features.events.kernel.codebook import NO_COLUMN, Codebook, CodedEvents
from phenorm_spark.features.events.kernel.cohort import People, select_cohort
from phenorm_spark.features.events.kernel.mentions import ChunkWords, MentionReader, Mentions
from phenorm_spark.features.events.kernel.plan import AGE, UNUSABLE, Plan, Reach, Tally, Topic
from phenorm_spark.features.events.kernel.ranges import starts_run
from phenorm_spark.layouts.records import NO_PATIENT_KEY, SEPARATOR, Flag, Kind

# A row is one of three things. A new row has all but the last three columns; a row that the last build
# already has, only its encounter_id and fingerprint; a tally, only the last three and perhaps a patient's key.
OUTPUT = pa.schema(
    {
        "encounter_id": pa.string(),
        "fingerprint": pa.int64(),
        "patient_id": pa.string(),
        "day": pa.int64(),
        "utilization": pa.float64(),
        "measures": pa.list_(pa.float64()),
        "keys": pa.list_(pa.int64()),
        "values": pa.list_(pa.float64()),
        "source_names": pa.list_(pa.string()),
        "source_counts": pa.list_(pa.float64()),
        "groups": pa.list_(pa.string()),
        "topic": pa.string(),
        "name": pa.string(),
        "number": pa.int64(),
    }
)
BUILT_IN_GROUPS = ("sex", "age", "setting")
# The most entries of rows by features to hold at once, give or take one row.
_BLOCK_ENTRIES = 4_000_000


def build_rows(plan: Plan, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """`batches` hold records, sorted by patient."""
    tally: Tally = Counter()
    codebook, reader = Codebook(plan, tally), MentionReader(plan, tally)
    for table in whole_patients(batches):
        chunk = Chunk(table, plan, tally)
        read = np.flatnonzero((chunk.kind == Kind.ENCOUNTER) & ~chunk.has_flag(Flag.STATIC))
        removed = {UNUSABLE: np.setdiff1d(read, chunk.encounters, assume_unique=True)}
        if len(chunk.encounters):
            yield from _Rows(chunk, plan, codebook, reader, tally).batches(removed)
        yield from _exclusions(chunk, removed, tally)
    if tally:
        topics, names = zip(*tally, strict=True)
        yield _batch(topic=list(map(str, topics)), name=list(names), number=list(tally.values()))


def _exclusions(chunk: Chunk, removed: dict[str, np.ndarray], tally: Tally) -> Iterator[pa.RecordBatch]:
    """`removed` holds the places of the encounters that each rule removed."""
    keys = np.where(chunk.has_flag(Flag.NO_PATIENT), NO_PATIENT_KEY, chunk.numbers("patient"))
    for rule, places in removed.items():
        if len(places):
            tally[Topic.COHORT, "excluded"] += len(places)
            patients, counts = np.unique(keys[places], return_counts=True)
            size = len(patients)
            yield _batch(fingerprint=patients, topic=[str(Topic.EXCLUDED)] * size, name=[rule] * size, number=counts)


class _Rows:
    """One chunk's. Wherever `rows` is passed, it holds ascending positions in the chunk's encounters."""

    def __init__(self, chunk: Chunk, plan: Plan, codebook: Codebook, reader: MentionReader, tally: Tally) -> None:
        self.chunk, self.plan, self.codebook, self.reader, self.tally = chunk, plan, codebook, reader, tally
        self.events = CodedEvents(chunk, codebook, tally)
        self.people = People(chunk, plan.has_patients)
        self.label_events = {label.name: self.events.in_sets(label.code_sets) for label in plan.labels}

    def batches(self, removed: dict[str, np.ndarray]) -> Iterator[pa.RecordBatch]:
        chunk, plan, outside = self.chunk, self.plan, self.reader.outside(self.chunk)
        self._count_unmeasured()
        rows = select_cohort(chunk, self.events, self.people, plan.cohort, self.tally, removed)
        self._count_units(rows)
        utilization = measures.utilization(chunk, rows, plan).astype(float)
        fingerprints = self._fingerprints(rows, utilization)
        is_new = ~np.isin(fingerprints, chunk.previous)
        if not is_new.all():
            self.tally[Topic.COHORT, "reused"] += int(np.count_nonzero(~is_new))
            yield _batch(encounter_id=self._ids(rows[~is_new]), fingerprint=fingerprints[~is_new])
        rows = rows[is_new]
        if not len(rows):
            return
        mentions, words = self.reader.read_notes(outside, chunk, rows)
        if words and words.names:
            yield _batch(
                topic=[str(Topic.WORD)] * len(words.names), name=words.names, number=words.patients(chunk.patient)
            )
        columns = {
            "encounter_id": self._ids(rows),
            "fingerprint": fingerprints[is_new],
            "patient_id": chunk.strings(chunk.encounters[rows], 1),
            "day": chunk.day[chunk.encounters[rows]],
            "utilization": pa.array(utilization[is_new], from_pandas=True),
            "measures": _lists_of_rows(
                [pa.array(x, pa.float64(), from_pandas=True) for x in self._labels(rows, mentions)]
            ),
            "groups": _lists_of_rows(self._groups(rows)),
        }
        for block, table in self._feature_tables(rows, mentions.having(plan.statuses), words):
            yield _batch(**{name: column[block] for name, column in columns.items()}, **self._split(table, words))

    def _ids(self, rows: np.ndarray) -> pa.Array:
        return self.chunk.strings(self.chunk.encounters[rows], 1 if self.plan.cohort.by_patient else 0)

    def _count_unmeasured(self) -> None:
        for label in self.plan.labels:
            if label.measure in measures.VALUE_MEASURES:
                lacking = np.isnan(measures.values_of(self.chunk, self.label_events[label.name], label.measure))
                self.tally[Topic.UNMEASURED, label.name] += int(np.count_nonzero(lacking))
                self.tally[Topic.MEASURED, label.name] += int(np.count_nonzero(~lacking))

    def _count_units(self, rows: np.ndarray) -> None:
        """Of the values that a `max` compares. A value over its own limit has no unit."""
        chunk = self.chunk
        for label in self.plan.labels:
            if label.measure == "max":
                events = self.label_events[label.name]
                is_used = chunk.ranges(label.reach, rows).covers(chunk.keys(label.reach)[events])
                is_used &= ~np.isnan(measures.values_of(chunk, events, label.measure))
                counts = np.bincount(self.events.units(events[is_used])).tolist()
                for unit, count in zip(self.codebook.units, counts, strict=False):
                    if count:
                        self.tally[Topic.UNIT, SEPARATOR.join((label.name, *unit))] += count

    def _fingerprints(self, rows: np.ndarray, utilization: np.ndarray) -> np.ndarray:
        chunk, plan = self.chunk, self.plan
        written = np.concatenate([chunk.notes, chunk.mentions])
        feeds: list[tuple[Reach, np.ndarray]] = [(plan.reach, chunk.records)]
        for label in plan.labels:
            if label.reach != plan.reach:
                feeds.append((label.reach, written if label.concepts else self.label_events[label.name]))
        own = [chunk.digest[chunk.encounters[rows]], self.people.digest[rows], np.nan_to_num(utilization)]
        return measures.fingerprints(chunk, rows, plan.salt, own, feeds)

    def _labels(self, rows: np.ndarray, mentions: Mentions) -> Iterator[np.ndarray]:
        for label in self.plan.labels:
            if label.concepts:
                own = mentions.where(np.isin(mentions.concepts, [self.reader.numbers[name] for name in label.concepts]))
                yield measures.measure_mentions(self.chunk, rows, label, own.having(label.statuses)).astype(float)
            else:
                events = self.events.in_sets(label.code_sets, once=label.measure == "count")
                yield measures.measure_events(self.chunk, rows, label, events).astype(float)

    def _groups(self, rows: np.ndarray) -> list[pa.Array]:
        """BUILT_IN_GROUPS, then the config's."""
        chunk, people, places = self.chunk, self.people, self.chunk.encounters[rows]
        groups = [
            pa.array(people.sex[rows], pa.string(), mask=people.sex[rows] == ""),
            pa.array(people.age[rows], from_pandas=True).cast(pa.int64()).cast(pa.string()),
            pa.array(chunk.codes, pa.string()).take(chunk.code[places]),
        ]
        patients = pa.array(people.place[rows], mask=~people.is_known[rows])
        for position, of_patient in enumerate(self.plan.groups_of_patients, start=2):
            groups.append(chunk.strings(patients if of_patient else places, position))
        return groups

    def _feature_tables(
        self, rows: np.ndarray, mentions: Mentions, words: ChunkWords | None
    ) -> Iterator[tuple[slice, sparse.csr_array]]:
        """Rows by the codebook's columns and then the words, a block of rows at a time."""
        chunk, codebook, reach = self.chunk, self.codebook, self.plan.reach
        mentions = mentions.counted_once(chunk, reach)
        concept_columns = np.array([codebook.concept_column(name) for name in self.reader.numbers], dtype=np.int64)
        keys = chunk.keys(reach)[np.concatenate([chunk.events, mentions.places])]
        columns = np.concatenate([self.events.columns, concept_columns[mentions.concepts]])
        counts = np.concatenate([np.ones(len(chunk.events)), mentions.counts])
        personal = self._personal(rows)
        if words:
            keys = np.concatenate([keys, chunk.keys(reach)[words.places]])
            columns = np.concatenate([columns, words.columns + len(codebook.names)])
            counts = np.concatenate([counts, words.counts])
            personal.resize(len(rows), len(codebook.names) + len(words.names))
        most = chunk.ranges(reach, rows).count(keys)
        firsts = np.flatnonzero(starts_run(np.cumsum(most) // _BLOCK_ENTRIES))
        for first, past in pairwise([*firsts.tolist(), len(rows)]):
            ranges = chunk.ranges(reach, rows[first:past])
            used = (columns != NO_COLUMN) & ranges.covers(keys)
            table = ranges.table(keys[used], columns[used], counts[used], personal.shape[1])
            yield slice(first, past), table + personal[first:past]

    def _personal(self, rows: np.ndarray) -> sparse.csr_array:
        """Age and sex."""
        rules, codebook, everyone = self.plan.features, self.codebook, np.arange(len(rows))
        entries = [np.empty((3, 0))]
        if rules.age:
            entries.append(np.stack([everyone, np.full(len(rows), codebook.column(AGE)), self.people.age[rows]]))
        if rules.sex:
            sexes, sex = np.unique(self.people.sex[rows], return_inverse=True)
            columns = np.array([codebook.column(f"sex={name}") if name else NO_COLUMN for name in sexes])[sex]
            entries.append(np.stack([everyone, columns, np.ones(len(rows))])[:, columns != NO_COLUMN])
        row, column, value = np.concatenate(entries, axis=1)
        return sparse.csr_array((value, (row.astype(int), column.astype(int))), (len(rows), len(codebook.names)))

    def _split(self, table: sparse.csr_array, words: ChunkWords | None) -> dict[str, pa.Array]:
        """The covariates, and the counts that labels are made from."""
        codebook, columns = self.codebook, table.indices
        keys = np.concatenate([np.array(codebook.keys, dtype=np.int64), *([words.keys] if words else [])])
        is_coded = columns < len(codebook.names)
        is_covariate = ~is_coded
        is_covariate[is_coded] = np.array(codebook.is_covariate, dtype=bool)[columns[is_coded]]
        offsets = np.concatenate([[0], np.cumsum(is_covariate)])[table.indptr]
        for column in codebook.newly_used(columns[is_covariate & is_coded]):
            self.tally[Topic.FEATURE, codebook.names[column]] = 1
        sources, source = np.unique(columns[~is_covariate], return_inverse=True)
        names = pa.array([codebook.names[column] for column in sources], pa.string()).take(source)
        return {
            "keys": _lists(offsets, keys[columns[is_covariate]]),
            "values": _lists(offsets, table.data[is_covariate]),
            "source_names": _lists(table.indptr - offsets, names),
            "source_counts": _lists(table.indptr - offsets, table.data[~is_covariate]),
        }


def numbered(keys: np.ndarray, positions: np.ndarray, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Puts ascending `indices` in the place of `keys`. The sorted `keys` are those of the vocabulary's `positions`.

    A key that is not among them is a rare word's, and is dropped.
    """
    for batch in batches:
        offsets = np.concatenate([[0], np.cumsum(batch["keys"].value_lengths().to_numpy())])
        given = batch["keys"].flatten().to_numpy()
        places = np.searchsorted(keys, given)
        is_known = places < len(keys)
        is_known[is_known] = keys[places[is_known]] == given[is_known]
        offsets = np.concatenate([[0], np.cumsum(is_known)])[offsets]
        indices, values = positions[places[is_known]], batch["values"].flatten().to_numpy()[is_known]
        table = sparse.csr_array((values, indices, offsets), (batch.num_rows, len(keys)))
        table.sort_indices()
        columns = {name: batch[name] for name in batch.schema.names}
        columns |= {"keys": _lists(offsets, table.indices.astype(np.int32)), "values": _lists(offsets, table.data)}
        yield pa.RecordBatch.from_arrays(list(columns.values()), ["indices" if n == "keys" else n for n in columns])


def _lists(offsets: np.ndarray, values: np.ndarray | pa.Array) -> pa.Array:
    return pa.ListArray.from_arrays(offsets.astype(np.int32), values)


def _lists_of_rows(columns: list[pa.Array]) -> pa.Array:
    width, rows = len(columns), len(columns[0])
    by_row = np.arange(width * rows).reshape(width, rows).T.ravel()
    return _lists(np.arange(rows + 1) * width, pa.concat_arrays(columns).take(by_row))


def _batch(**columns: Any) -> pa.RecordBatch:
    size = len(next(iter(columns.values())))
    arrays = [columns.get(field.name, pa.nulls(size, field.type)) for field in OUTPUT]
    return pa.RecordBatch.from_arrays(arrays, schema=OUTPUT)
