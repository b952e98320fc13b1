"""The records of some whole patients, cleaned and linked to their encounters."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from phenorm_spark.features.events.kernel.episodes import Episodes
from phenorm_spark.features.events.kernel.output import Tally, Topic
from phenorm_spark.features.events.kernel.reach import Days, Reach
from phenorm_spark.features.events.kernel.stays import Stays
from phenorm_spark.hashing import mix_bits
from phenorm_spark.layouts.codes import EventCode
from phenorm_spark.layouts.records import (
    FURTHER_LINE,
    KEPT,
    LEFT_OUT,
    PLACEHOLDER_DATE,
    REPEATED,
    REPEATED_LINE,
    SECONDS_A_DAY,
    SETTINGS,
    UNKNOWN_PATIENT,
    Flag,
    Kind,
)
from phenorm_spark.measures.ranges import Ranges, starts_run

CHUNK_RECORDS = 100_000
CHUNK_BYTES = 32 << 20
# All patients' days lie on one line, so that a window is a range of numbers. Each patient has a stretch of the line
# that is long enough for any date with any window around it.
STRETCH = 1 << 22
_EPOCH = 1 << 20
_NO_END = -_EPOCH * SECONDS_A_DAY
# The dates that stand for none: any up to 1900, both ends of 2099, and any from pandas' last year on. The years
# between are left alone, as de-identified data are shifted into them.
_LAST_EARLY_DAY, _FIRST_FAR_DAY, *_OTHER_PLACEHOLDER_DAYS = (
    np.array(["1900-12-31", "2262-01-01", "2099-01-01", "2099-12-31"], "datetime64[D]").astype(int).tolist()
)
# Python decodes a byte that is not UTF-8 as a lone surrogate. This gives each its character in Windows-1252.
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}


class DistinctCodes(NamedTuple):
    """The different codes that some records have."""

    # For each code: its hash, and the place of one record that has it.
    keys: list[int]
    examples: np.ndarray
    # For each record, the position of its code among those.
    numbers: np.ndarray


def as_texts(cells: pa.Array | pa.ChunkedArray) -> tuple[list[str], list[int]]:
    """Some cells as Python's strings, with "" for null; and the positions of those that were not UTF-8.

    Parquet and Spark let any bytes pass as text. Those that are not UTF-8 are read as Windows-1252.
    """
    cells = cells.fill_null("")
    try:
        return cells.to_pylist(), []
    except UnicodeDecodeError:
        escaped = [cell.decode(errors="surrogateescape") for cell in cells.cast(pa.large_binary()).to_pylist()]
        texts = [text.translate(_STRAY_BYTES) for text in escaped]
        return texts, [position for position, text in enumerate(texts) if text != escaped[position]]


def whole_patients(batches: Iterable[pa.RecordBatch], growth: int = 1) -> Iterator[pa.Table]:
    """Batches that are sorted by patient, cut anew so that no patient is split, at `growth` times the usual size."""
    held: list[pa.RecordBatch] = []
    records = size = 0
    for batch in batches:
        held.append(batch)
        records, size = records + batch.num_rows, size + batch.nbytes
        if batch.num_rows and (records >= growth * CHUNK_RECORDS or size >= growth * CHUNK_BYTES):
            patients = batch["patient"].to_numpy()
            if cut := int(np.searchsorted(patients, patients[-1])):
                yield pa.Table.from_batches([*held[:-1], batch.slice(0, cut)])
                held = [batch.slice(cut)]
                records, size = held[0].num_rows, held[0].nbytes
    if records:
        yield pa.Table.from_batches(held)


def _with_times_in_seconds(table: pa.Table) -> pa.Table:
    """Here it is one division. Spark would go through a calendar for each row."""
    for name in ("time", "end"):
        micros = table[name].cast(pa.int64())
        seconds = pa.array(micros.fill_null(0).to_numpy() // 1_000_000, mask=micros.is_null().to_numpy())
        table = table.set_column(table.column_names.index(name), name, seconds)
    return table


class Chunk:
    """The records of some whole patients. A record's position among them is its "place".

    Each array, such as `day`, has an entry for every record. The arrays of places, such as `events`, hold only the
    records that can be used. What was left out or changed is counted in `tally`.

    The `anchors` are the records that may become rows of the cohort, which are those of the kind `anchor`: encounters,
    or rows of a cohort table. Only beside the second may a warehouse have no table of encounters.

    A note that comes in several lines is among the `notes` as its first line alone.
    """

    def __init__(
        self,
        table: pa.Table,
        origins: Sequence[str],
        tally: Tally,
        anchor: Kind = Kind.ENCOUNTER,
        has_encounters: bool = True,
        episodes: Episodes | None = None,
    ) -> None:
        self.table, self._origins = _with_times_in_seconds(table), origins
        self._tally, self._has_encounters = tally, has_encounters
        self.kind, self.flags, self.digest = self.numbers("kind"), self.numbers("flags"), self.numbers("digest").copy()
        self._origin = self.numbers("origin")
        self.patient = np.cumsum(starts_run(self.numbers("patient"))) - 1
        self.patient_count = int(self.patient[-1]) + 1
        self.day, self._clock = np.divmod(self.numbers("time"), SECONDS_A_DAY)
        self.at = self.on_line(self.patient, self.day)
        # 0 where a record carries none.
        self.encounter_key = self.numbers("encounter").copy()
        note = self.numbers("note")
        self.note = np.where(note != 0, note, self.digest)
        self.known_fingerprints = self.digest[self.kind == Kind.KNOWN_ROW]

        self.is_from_input = (self.kind != Kind.KNOWN_ROW) & (self.kind != Kind.VERDICT)
        self._usable = self.is_from_input.copy()
        self._end = self._ends()
        self._clean()
        self.encounters = self._ordered_encounters()
        self.anchors = self.encounters if anchor == Kind.ENCOUNTER else self._ordered_cohort_rows()
        self.events, self.notes, self.mentions = map(self.places, (Kind.EVENT, Kind.NOTE, Kind.MENTION))
        # A record's position in `encounters`, or -1.
        self.encounter = np.full(len(self.kind), -1)
        self.encounter[self.encounters] = np.arange(len(self.encounters))
        self._link()
        self._skip_notes()
        self._lines = self._join_lines()
        # For each anchor, the position of the first anchor of its episode.
        self.episode = np.arange(len(self.anchors))
        self._episode_of_record = self.encounter
        if episodes:
            self.episode = episodes.firsts(self.at[self.anchors], self._ends_on_line(self.anchors), self.settings)
            self._episode_of_record = np.append(self.episode, -1)[self.encounter]

    @property
    def records(self) -> np.ndarray:
        return np.concatenate([self.events, self.notes, self.mentions])

    def numbers(self, column: str, missing: float = 0) -> np.ndarray:
        return self.table[column].fill_null(missing).to_numpy()

    @cached_property
    def settings(self) -> np.ndarray:
        """The setting of each of `encounters`, as a position in SETTINGS."""
        return pc.index_in(self.table["code"].take(self.encounters), pa.array(SETTINGS)).to_numpy()

    def in_settings(self, places: np.ndarray, settings: Collection[str]) -> np.ndarray:
        """Whether each of these records belongs to an encounter that has one of these settings."""
        is_chosen = np.array([setting in settings for setting in SETTINGS])
        return np.append(is_chosen[self.settings], False)[self.encounter[places]]

    @cached_property
    def episode_settings(self) -> np.ndarray:
        """For each encounter that opens an episode, the most acute setting in that episode."""
        settings = self.settings.copy()
        # The rows of a cohort table form no episodes.
        if self.anchors is self.encounters:
            np.minimum.at(settings, self.episode, self.settings)
        return settings

    @cached_property
    def episode_ends(self) -> np.ndarray:
        """For each anchor that opens an episode, the last day of that episode, on the line."""
        ends = self._ends_on_line(self.anchors)
        np.maximum.at(ends, self.episode, ends.copy())
        return ends

    def known_last_days(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last day of each of some anchors' episodes, and whether the input gives any end in it."""
        has_end = np.bincount(self.episode, self.last_days(self.anchors, -_EPOCH) > -_EPOCH) > 0
        return self.episode_ends[rows] - self.on_line(self.patient[self.anchors[rows]], 0), has_end[rows]

    def note_texts(self, notes: np.ndarray) -> tuple[list[str], np.ndarray]:
        """The text of each of some `notes`, which ascend; and the places of the rows that were not UTF-8."""
        lines, firsts = self._lines
        wanted = np.isin(firsts, notes)
        places = np.concatenate([notes, lines[wanted]])
        texts, not_utf_8 = as_texts(self.table["text"].cast(pa.large_string()).take(places))
        further: dict[int, list[str]] = {}
        for position, line in zip(np.searchsorted(notes, firsts[wanted]).tolist(), texts[len(notes) :], strict=True):
            further.setdefault(position, [texts[position]]).append(line)
        for position, its_lines in further.items():
            texts[position] = " ".join(filter(None, its_lines))
        return texts[: len(notes)], places[not_utf_8]

    def distinct_codes(self, places: np.ndarray) -> DistinctCodes:
        keys = pc.dictionary_encode(pa.array(self.numbers("code_key")[places]))
        numbers, examples = keys.indices.to_numpy(), np.empty(len(keys.dictionary), dtype=np.int64)
        examples[numbers] = places
        return DistinctCodes(keys.dictionary.to_pylist(), examples, numbers)

    def codes_at(self, places: np.ndarray) -> list[EventCode]:
        """The codes of some records as Python objects, which is slow. Ask for one record of each distinct code."""
        chosen = self.table.select([name for name in EventCode._fields if name in self.table.column_names]).take(places)
        columns = {name: as_texts(chosen[name])[0] for name in chosen.column_names}
        empty = [""] * len(places)
        return list(map(EventCode, *(columns.get(name, empty) for name in EventCode._fields)))

    def last_days(self, places: np.ndarray, missing: int) -> np.ndarray:
        """The day on which each of these records ends, with `missing` for one that has no end."""
        return np.where(self._end[places] == _NO_END, missing, self._end[places] // SECONDS_A_DAY)

    def places(self, kind: Kind) -> np.ndarray:
        return np.flatnonzero(self._usable & (self.kind == kind))

    def has_flag(self, flag: Flag) -> np.ndarray:
        return self.flags & int(flag) != 0

    def encounter_ids(self, places: np.ndarray) -> pa.Array:
        return self._strings(places, 0)

    def patient_ids(self, places: np.ndarray) -> pa.Array:
        """The patient's id of each of these anchors."""
        return self._strings(places, 1)

    def group_values(self, places: np.ndarray | pa.Array, group: int) -> pa.Array:
        """The value that each of these anchors or patients has in one of the config's groups."""
        return self._strings(places, 2 + group)

    def count_by_table(self, places: np.ndarray, topic: Topic, *names: str) -> None:
        """Add these records to the tally, each under the topic, its own table and then the `names`."""
        counts = np.bincount(self._origin[places])
        for origin in np.flatnonzero(counts).tolist():
            self._tally[topic, self._origins[origin], *names] += int(counts[origin])

    @staticmethod
    def on_line(patient: np.ndarray, day: np.ndarray | int) -> np.ndarray:
        """The position of a patient's day on the line that all patients share."""
        return patient * STRETCH + day + _EPOCH

    def keys(self, reach: Reach) -> np.ndarray:
        """What the `ranges` of this reach find each record by."""
        return self._episode_of_record if reach == "encounter" else self.at

    def ranges(self, reach: Reach, rows: np.ndarray) -> Ranges:
        """The records within reach of each of some anchors. `rows` are ascending positions in `anchors`."""
        if reach == "encounter":
            return Ranges(rows, 0)
        places = self.anchors[rows]
        if reach == "record":
            return Ranges(self.patient[places] * STRETCH, STRETCH - 1)
        days = Days(0, 0, to_end=True) if reach == "span" else reach
        first = (self.episode_ends[rows] if days.from_end else self.at[places]) - days.before
        last = (self.episode_ends[rows] if days.to_end else self.at[places]) + days.after
        return Ranges(first, last - first)

    def moments(self, places: np.ndarray) -> np.ndarray:
        """The time of each of these records, in seconds on the line."""
        return self.at[places] * SECONDS_A_DAY + self._clock[places]

    def _ends_on_line(self, places: np.ndarray) -> np.ndarray:
        """The last day of each of these anchors. For one with no end, its start stands in."""
        return np.maximum(self.at[places], self.on_line(self.patient[places], self.last_days(places, -_EPOCH)))

    def _strings(self, places: np.ndarray | pa.Array, position: int) -> pa.Array:
        return pc.list_element(self.table["strings"].take(places), position).combine_chunks()

    def _ends(self) -> np.ndarray:
        """Each record's end. Encounters that differ in nothing else, where no rule goes by ends, have the latest."""
        ends, encounters = self.numbers("end", _NO_END).copy(), np.flatnonzero(self.kind == Kind.ENCOUNTER)
        same = np.unique(self.digest[encounters], return_inverse=True)[1]
        latest = np.full(len(encounters), _NO_END)
        np.maximum.at(latest, same, ends[encounters])
        ends[encounters] = latest[same]
        return ends

    def _clean(self) -> None:
        is_static = self.has_flag(Flag.STATIC)
        self.count_by_table(self._usable & is_static, Topic.STATIC)
        self._usable &= ~is_static
        self.count_by_table(self._usable, Topic.READ)
        for flag, which in LEFT_OUT.items():
            self._leave_out(which, self.has_flag(flag))
        duplicate_key = self.numbers("duplicate_key")
        order = np.argsort(duplicate_key)
        is_repeat = np.empty(len(order), dtype=bool)
        is_repeat[order] = ~starts_run(duplicate_key[order])
        self._leave_out(REPEATED, is_repeat & (duplicate_key != 0))
        is_known = np.full(self.patient_count, not self._has_encounters)
        is_known[self.patient[self._usable & np.isin(self.kind, (Kind.ENCOUNTER, Kind.COHORT_ROW))]] = True
        self.events_of_unknown_patients = np.flatnonzero(
            self._usable & (self.kind == Kind.EVENT) & ~is_known[self.patient]
        )
        self._leave_out(UNKNOWN_PATIENT, ~is_known[self.patient])
        for flag, which in KEPT.items():
            self.count_by_table(self._usable & self.has_flag(flag), Topic.KEPT, which)
        is_dated = self._usable & (self.kind != Kind.PATIENT) & (self.kind != Kind.ENROLLMENT)
        is_placeholder = (self.day <= _LAST_EARLY_DAY) | (self.day >= _FIRST_FAR_DAY)
        is_placeholder |= np.isin(self.day, _OTHER_PLACEHOLDER_DAYS)
        self.count_by_table(is_dated & is_placeholder, Topic.KEPT, PLACEHOLDER_DATE)

    def _leave_out(self, which: str, is_faulty: np.ndarray) -> None:
        self.count_by_table(self._usable & is_faulty, Topic.LEFT_OUT, which)
        self._usable &= ~is_faulty

    def _ordered_encounters(self) -> np.ndarray:
        """The places of the usable encounters, in order of patient, then start, then id."""
        places = self.places(Kind.ENCOUNTER)
        # Rows that differ only in how a fault was spelled say the same thing.
        places = places[np.unique(self.digest[places], return_index=True)[1]]
        columns = {"moment": self.moments(places), "id": self.encounter_ids(places)}
        order = pc.sort_indices(pa.table(columns), [(name, "ascending") for name in columns])
        return places[order.to_numpy()]

    def _ordered_cohort_rows(self) -> np.ndarray:
        """The places of the cohort table's usable rows, in order of patient and start, and then the longest first."""
        places = self.places(Kind.COHORT_ROW)
        return places[np.lexsort((self.digest[places], -self.numbers("end")[places], self.at[places]))]

    def _skip_notes(self) -> None:
        """Leave out the notes of the types to skip, with all their lines and the mentions that were found in them."""
        skipped = self.notes[self.table["code"].take(self.notes).is_valid().to_numpy()]
        if not len(skipped):
            return
        types = self.distinct_codes(skipped)
        for code, count in zip(self.codes_at(types.examples), np.bincount(types.numbers).tolist(), strict=True):
            self._tally[Topic.SKIPPED, code.code] += count
        # A site may number notes within each encounter, or within each of its tables.
        encounter = self.numbers("encounter")
        of_encounter = mix_bits(self.note.astype(np.uint64)) ^ encounter.view(np.uint64)
        of_table = mix_bits(of_encounter.copy()) + self._origin.astype(np.uint64)
        self.notes = self.notes[~np.isin(of_table[self.notes], of_table[skipped])]
        # A mention that does not name a kept note with its encounter goes by the note's id alone.
        is_of_kept = np.isin(of_encounter[self.mentions], of_encounter[self.notes])
        self.mentions = self.mentions[is_of_kept | ~np.isin(self.note[self.mentions], self.note[skipped])]

    def _join_lines(self) -> tuple[np.ndarray, np.ndarray]:
        """Make one note of the numbered rows that share a note id and an encounter id.

        It returns the places of the lines that follow a first one, in their order, and the place of each one's first.
        """
        lines = self.notes[self.table["value"].take(self.notes).is_valid().to_numpy()]
        if not len(lines):
            return lines, lines
        line, given_encounter = self.numbers("value"), self.numbers("encounter")
        lines = lines[np.lexsort((self.digest[lines], line[lines], given_encounter[lines], self.note[lines]))]
        is_copy = ~starts_run(self.digest[lines])
        self.count_by_table(lines[is_copy], Topic.LEFT_OUT, REPEATED)
        copies, lines = lines[is_copy], lines[~is_copy]
        is_first = starts_run(self.note[lines], given_encounter[lines])
        self.count_by_table(lines[~is_first], Topic.KEPT, FURTHER_LINE)
        self.count_by_table(lines[~is_first & ~starts_run(line[lines])], Topic.KEPT, REPEATED_LINE)
        digests = mix_bits(self.digest[lines].view(np.uint64))
        self.digest[lines[is_first]] = np.add.reduceat(digests, np.flatnonzero(is_first)).view(np.int64)
        self.notes = np.setdiff1d(self.notes, np.concatenate([copies, lines[~is_first]]), assume_unique=True)
        return lines[~is_first], lines[is_first][np.cumsum(is_first) - 1][~is_first]

    def _link(self) -> None:
        """Give each record its encounter and that encounter's key, and count those that have none."""
        records = self.records
        if len(self.encounters):
            self._find_encounters()
        linked, alone = records[self.encounter[records] >= 0], records[self.encounter[records] < 0]
        self.encounter_key[linked] = self.encounter_key[self.encounters][self.encounter[linked]]
        self.encounter_key[alone] *= ~self.has_flag(Flag.PLACEHOLDER_ID | Flag.LINK_BY_TIME)[alone]
        self.count_by_table(linked, Topic.LINKED)
        if self._has_encounters:
            has_id = self.encounter_key[alone] != 0
            self.count_by_table(
                alone[has_id], Topic.KEPT, "whose encounter id is none of their patient's, kept for windows"
            )
            self.count_by_table(alone[~has_id], Topic.KEPT, "that belong to no encounter, kept for windows")

    def _find_encounters(self) -> None:
        """By each record's id, and failing that by its date or time if its flags allow."""
        keys, records = self.encounter_key[self.encounters], self.records
        order = np.argsort(keys)
        if repeats := int(np.count_nonzero(~starts_run(keys[order]))):
            table = self._origins[self._origin[self.encounters[0]]]
            self._tally[Topic.REFUSED, f"In {table}, an encounter id is repeated with other details in {{rows}}."] += (
                repeats
            )
        nearest = order[np.searchsorted(keys[order], self.encounter_key[records]).clip(max=len(keys) - 1)]
        self.encounter[records] = np.where(keys[nearest] == self.encounter_key[records], nearest, -1)
        alone = records[self.encounter[records] < 0]
        if len(by_date := alone[self.has_flag(Flag.LINK_BY_DATE)[alone]]):
            self.encounter[by_date] = self._under_way(by_date)
        if "aliases" in self.table.column_names:
            self._link_to_stays(alone)

    def _link_to_stays(self, records: np.ndarray) -> None:
        """Give these records to MEDS stays: by one of a stay's other ids, or else by their time. See `Stays`."""
        encounters, by_time = self.encounters, self.has_flag(Flag.LINK_BY_TIME)[records]
        aliases = self.table["aliases"].take(encounters).combine_chunks()
        alias_keys, owners = aliases.flatten().to_numpy(), pc.list_parent_indices(aliases).to_numpy()
        if not (by_time.any() or len(owners)):
            return
        starts, ends = self.moments(encounters), self._end[encounters]
        stays = Stays(starts, ends + self.on_line(self.patient[encounters], 0) * SECONDS_A_DAY, self.settings)
        moments, keys = self.moments(records), self.encounter_key[records]
        found = stays.by_alias(alias_keys, owners, keys, moments)
        has_id = (keys != 0) & ~self.has_flag(Flag.PLACEHOLDER_ID)[records]
        sums_up = self.has_flag(Flag.SUMS_UP_STAY)[records]
        # A record with an id that no stay has is not of a stay that has another.
        everyone = np.arange(len(encounters))
        for chosen, among in ((~has_id, everyone), (has_id, np.setdiff1d(everyone, owners))):
            left = chosen & by_time & (found < 0)
            found[left] = stays.by_time(among, moments[left], sums_up[left])
        self.encounter[records[found >= 0]] = found[found >= 0]

    def _under_way(self, records: np.ndarray) -> np.ndarray:
        """The encounter that each of these records belongs to by its date, or -1.

        That is the latest to have begun on its day; else one from an earlier day that is still open; else the first
        of its day. For a record with no time of day, the first of its day is preferred to an open one.
        """
        encounters, at = self.encounters, self.at[records]
        firsts = self.at[encounters]
        lasts = self._ends_on_line(encounters)
        positions = np.arange(len(encounters))
        longest = np.maximum.accumulate(np.where(lasts == np.maximum.accumulate(lasts), positions, 0))
        begun = np.searchsorted(self.moments(encounters), self.moments(records), "right")
        latest, following = (begun - 1).clip(min=0), begun.clip(max=len(encounters) - 1)
        is_open = (begun > 0) & (lasts[longest[latest]] >= at)
        is_ahead = (firsts[following] == at) & ~(is_open & (self._clock[records] > 0))
        return np.select([firsts[latest] == at, is_ahead, is_open], [latest, following, longest[latest]], -1)
