"""From a task's records to its rows of the cohort."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import ClassVar

import numpy as np
import pyarrow as pa
from scipy import sparse

from phenorm_spark.features.events.kernel import labels
from phenorm_spark.features.events.kernel.chunk import Chunk
from phenorm_spark.features.events.kernel.codebook import NO_COLUMN, Codebook, CodedEvents
from phenorm_spark.features.events.kernel.cohort import ENTRY, UNUSABLE, Evidence, People, select_cohort
from phenorm_spark.features.events.kernel.mentions import ChunkWords, MentionReader, Mentions
from phenorm_spark.features.events.kernel.output import OUTPUT, Result, Tally, Topic, batch_of, batch_of_tally
from phenorm_spark.features.events.kernel.plan import AGE, Plan
from phenorm_spark.features.events.kernel.reach import Reach
from phenorm_spark.hashing import hash_text, mix_bits
from phenorm_spark.layouts.records import NO_PATIENT_KEY, SETTINGS, Flag, Kind
from phenorm_spark.measures.ranges import starts_run
from phenorm_spark.text.shared_search import SharedSearch

# The most entries of rows by features to hold at once, give or take one row.
_BLOCK_ENTRIES = 4_000_000


class BuildRows:
    """The `sharing.Kernel` of a build."""

    OUTPUT: ClassVar[pa.Schema] = OUTPUT

    def __init__(self, plan: Plan, search: SharedSearch) -> None:
        self.plan, self.tally = plan, Tally()
        self.codebook, self.reader = Codebook(plan, self.tally), MentionReader(plan, self.tally, search)

    def read(self, table: pa.Table) -> Iterator[pa.RecordBatch]:
        plan, tally = self.plan, self.tally
        chunk = plan.chunk_of(table, tally)
        read = np.flatnonzero((chunk.kind == plan.anchor) & ~chunk.has_flag(Flag.STATIC))
        yield from _exclusions(chunk, UNUSABLE, np.setdiff1d(read, chunk.anchors, assume_unique=True), tally)
        if plan.entry_sets:
            lost = self.codebook.count_in_sets(chunk, chunk.events_of_unknown_patients, plan.entry_sets)
            tally[Topic.ENTRY_CODE, "lost"] += lost
        if len(chunk.anchors):
            yield from _ChunkRows(chunk, plan, self.codebook, self.reader, tally).batches()

    def finish(self) -> Iterator[pa.RecordBatch]:
        yield batch_of_tally(self.tally)


class MeasureAnchors(BuildRows):
    """Gives only the measures and the groups of the anchors that pass the plan's rules. It makes no feature."""

    # The last two are as in Result.ROW.
    OUTPUT = pa.schema(
        {
            "patient": pa.int64(),
            "digest": pa.int64(),
            "measures": pa.list_(pa.float64()),
            "groups": pa.list_(pa.string()),
        }
    )

    def read(self, table: pa.Table) -> Iterator[pa.RecordBatch]:
        if len((chunk := self.plan.chunk_of(table, self.tally)).anchors):
            yield from _ChunkRows(chunk, self.plan, self.codebook, self.reader, self.tally).measured_anchors()

    def finish(self) -> Iterator[pa.RecordBatch]:
        yield from ()


def _exclusions(chunk: Chunk, rule: str, places: np.ndarray, tally: Tally) -> Iterator[pa.RecordBatch]:
    """How many of each patient's encounters are among those that a rule removed."""
    if len(places):
        tally[Topic.EXCLUDED,] += len(places)
        keys = np.where(chunk.has_flag(Flag.NO_PATIENT), NO_PATIENT_KEY, chunk.numbers("patient"))
        patients, counts = np.unique(keys[places], return_counts=True)
        yield batch_of(Result.EXCLUSION, patient=patients, rule=[rule] * len(patients), encounters=counts)


class _ChunkRows:
    """Makes one chunk's rows of the cohort. Here `rows` always holds ascending positions in its anchors."""

    def __init__(self, chunk: Chunk, plan: Plan, codebook: Codebook, reader: MentionReader, tally: Tally) -> None:
        self.chunk, self.plan, self.codebook, self.reader, self.tally = chunk, plan, codebook, reader, tally
        self.events = CodedEvents(chunk, codebook, tally)
        self.people = People(chunk, plan.has_patients)
        self.evidence = Evidence(chunk, self.people, self.events.in_sets, tally)

    def measured_anchors(self) -> Iterator[pa.RecordBatch]:
        chunk, (rows, _) = self.chunk, select_cohort(self.evidence, self.plan.rules)
        if len(rows):
            mentions, _ = self.reader.read_notes(self.reader.outside(chunk), chunk, rows)
            keys = [column[chunk.anchors[rows]] for column in (chunk.numbers("patient"), chunk.digest)]
            lists = [self._measures(rows, mentions), _lists_of_rows(self._groups(rows))]
            yield pa.RecordBatch.from_arrays([*keys, *lists], schema=MeasureAnchors.OUTPUT)

    def batches(self) -> Iterator[pa.RecordBatch]:
        chunk, plan, tally, outside = self.chunk, self.plan, self.tally, self.reader.outside(self.chunk)
        rows, removed = select_cohort(self.evidence, plan.rules)
        tally[Topic.USABLE,] += len(chunk.anchors)
        tally[Topic.COHORT,] += len(rows)
        for rule, places in removed.items():
            tally[Topic.REMOVED, rule] += len(places)
            # Nearly every patient has encounters that do not enter. Their number follows from the other counts.
            if rule != ENTRY:
                yield from _exclusions(chunk, rule, places, tally)
        tally[Topic.ENTRY_CODE, "usable"] += len(self.events.in_sets(plan.entry_sets))
        for measured in plan.measured:
            labels.tally_records(chunk, rows, measured, self.events, self.codebook, tally)
        if plan.uses_ends:
            stays = chunk.encounters[chunk.in_settings(chunk.encounters, ["inpatient"])]
            open_stays = chunk.table["end"].take(stays).null_count
            tally.update({(Topic.STAY, "open"): open_stays, (Topic.STAY, "ended"): len(stays) - open_stays})
        if plan.reads_text:
            self.reader.count_parts_of_notes(chunk)

        utilization = labels.measure_utilization(chunk, rows, plan)
        fingerprints = self._fingerprints(rows, utilization)
        is_new = ~np.isin(fingerprints, chunk.known_fingerprints)
        if not is_new.all():
            tally[Topic.KNOWN,] += int(np.count_nonzero(~is_new))
            yield batch_of(Result.KNOWN_ROW, encounter_id=self._ids(rows[~is_new]), fingerprint=fingerprints[~is_new])
        if is_new.any():
            yield from self._new_rows(rows[is_new], fingerprints[is_new], utilization[is_new], outside)

    def _new_rows(
        self, rows: np.ndarray, fingerprints: np.ndarray, utilization: np.ndarray, outside: Mentions
    ) -> Iterator[pa.RecordBatch]:
        chunk = self.chunk
        mentions, words = self.reader.read_notes(outside, chunk, rows)
        if words and words.names:
            yield batch_of(Result.WORD, name=words.names, patients=words.patients(chunk.patient))
        columns = {
            "encounter_id": self._ids(rows),
            "patient_id": chunk.patient_ids(chunk.anchors[rows]),
            "fingerprint": fingerprints,
            "date": _dates(chunk.day[chunk.anchors[rows]]),
            "end_date": _dates(*chunk.known_last_days(rows)),
            "utilization": pa.array(utilization, from_pandas=True),
            "measures": self._measures(rows, mentions),
            "groups": _lists_of_rows(self._groups(rows)),
        }
        for block, table in self._feature_tables(rows, mentions.having(self.plan.statuses), words):
            of_block = {name: column[block] for name, column in columns.items()}
            yield batch_of(Result.ROW, **of_block, **self._feature_columns(table, words))

    def _ids(self, rows: np.ndarray) -> pa.Array:
        places = self.chunk.anchors[rows]
        return self.chunk.patient_ids(places) if self.plan.by_patient else self.chunk.encounter_ids(places)

    def _fingerprints(self, rows: np.ndarray, utilization: np.ndarray) -> np.ndarray:
        """For each row, a hash of the definitions, of its anchor and patient, and of every record in its reach."""
        chunk, plan = self.chunk, self.plan
        written = np.concatenate([chunk.notes, chunk.mentions])
        drawn_on: list[tuple[Reach, np.ndarray]] = [(plan.reach, chunk.records)]
        for measured in plan.measured:
            if measured.reach != plan.reach or measured.is_narrowed:
                places = written if measured.concepts else self.events.in_sets(measured.code_sets)
                drawn_on.append((measured.reach, labels.narrowed(chunk, places, measured)))
        # A record that is linked by date changes when its encounter does.
        digests = mix_bits(chunk.digest.view(np.uint64) ^ mix_bits(chunk.encounter_key.astype(np.uint64)))
        parts = [chunk.digest[chunk.anchors[rows]], self.people.digest[rows], np.nan_to_num(utilization)]
        # These may come from records and encounters that are out of the row's reach, or from no digest at all.
        parts += [hash_text(self.evidence.entry_rule[rows]), *chunk.known_last_days(rows)]
        parts += [chunk.episode_settings[rows]] if plan.episodes else []
        for reach, places in drawn_on:
            parts.append(chunk.ranges(reach, rows).total(chunk.keys(reach)[places], digests[places]))
        result = np.full(len(rows), plan.definition_hash, dtype=np.int64).view(np.uint64)
        for part in parts:
            result = mix_bits(result + part.astype(np.uint64))
        return result.view(np.int64)

    def _measures(self, rows: np.ndarray, mentions: Mentions) -> pa.Array:
        """A list for each row, with its value of each of the plan's `measured`, or null where it has none."""
        columns = []
        for measured in self.plan.measured:
            if measured.concepts:
                own = np.isin(mentions.concepts, [self.reader.numbers[name] for name in measured.concepts])
                columns.append(labels.measure_mentions(self.chunk, rows, measured, mentions.where(own)))
            else:
                columns.append(labels.measure_events(self.chunk, rows, measured, self.events))
        values = pa.array(np.transpose(columns).ravel(), pa.float64(), from_pandas=True)
        return _lists(np.arange(len(rows) + 1) * len(columns), values)

    def _groups(self, rows: np.ndarray) -> list[pa.Array]:
        """The rows' values in BUILT_IN_GROUPS, their entry rule, and then the request's groups and numbers."""
        chunk, people, places = self.chunk, self.people, self.chunk.anchors[rows]
        has_settings, entry_rules = self.plan.anchor == Kind.ENCOUNTER, self.evidence.entry_rule[rows]
        groups = [
            pa.array(people.sex[rows], pa.string(), mask=people.sex[rows] == ""),
            pa.array(people.age[rows], from_pandas=True).cast(pa.int64()).cast(pa.string()),
            pa.array(SETTINGS).take(chunk.episode_settings[rows]) if has_settings else pa.nulls(len(rows), pa.string()),
            pa.array(entry_rules, pa.string(), mask=entry_rules == ""),
        ]
        patients = pa.array(people.place[rows], mask=~people.is_known[rows])
        for group, is_of_patients in enumerate(self.plan.groups_of_patients):
            groups.append(chunk.group_values(patients if is_of_patients else places, group))
        return groups

    def _feature_tables(
        self, rows: np.ndarray, mentions: Mentions, words: ChunkWords | None
    ) -> Iterator[tuple[slice, sparse.csr_array]]:
        """The rows' feature matrix, a block of rows at a time. Its columns are the codebook's, and then the words."""
        chunk, codebook, reach = self.chunk, self.codebook, self.plan.reach
        mentions = mentions.counted_once(chunk, reach)
        concept_columns = np.array([codebook.concept_column(name) for name in self.reader.numbers], dtype=np.int64)
        keys = chunk.keys(reach)[np.concatenate([chunk.events, mentions.places])]
        columns = np.concatenate([self.events.columns, concept_columns[mentions.concepts]])
        counts = np.concatenate([np.ones(len(chunk.events)), mentions.counts])
        personal = self._age_and_sex(rows)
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

    def _age_and_sex(self, rows: np.ndarray) -> sparse.csr_array:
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

    def _feature_columns(self, table: sparse.csr_array, words: ChunkWords | None) -> dict[str, pa.Array]:
        """A feature matrix as columns of Result.ROW: the covariates, and apart from them the counts of labels."""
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


def with_indices(
    keys: np.ndarray, positions: np.ndarray, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """The rows with their column `keys` replaced by `indices`, which are ascending positions in the vocabulary.

    The argument `keys` holds the sorted keys of the vocabulary, and `positions` the position of each. A key that is
    not among them is a rare word's, and is dropped.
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


def _dates(days: np.ndarray, is_known: np.ndarray | None = None) -> pa.Array:
    return pa.array(days.astype(np.int32), pa.date32(), mask=None if is_known is None else ~is_known)


def _lists(offsets: np.ndarray, values: np.ndarray | pa.Array) -> pa.Array:
    return pa.ListArray.from_arrays(offsets.astype(np.int32), values)


def _lists_of_rows(columns: list[pa.Array]) -> pa.Array:
    """A list for each row, of its entry in each of the columns."""
    width, rows = len(columns), len(columns[0])
    by_row = np.arange(width * rows).reshape(width, rows).T.ravel()
    return _lists(np.arange(rows + 1) * width, pa.concat_arrays(columns).take(by_row))
