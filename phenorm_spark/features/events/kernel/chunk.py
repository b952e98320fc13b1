"""The records of some whole patients, cleaned and linked to their encounters."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from phenorm_spark.features.events.kernel.plan import Plan, Reach, Tally, Topic
from phenorm_spark.features.events.kernel.ranges import Ranges, starts_run
from phenorm_spark.features.events.kernel.stays import Stays
from phenorm_spark.layouts.records import (
    KEPT,
    LEFT_OUT,
    REPEATED,
    SECONDS_A_DAY,
    SEPARATOR,
    SETTINGS,
    UNKNOWN_PATIENT,
    Flag,
    Kind,
)

CHUNK_RECORDS = 100_000
CHUNK_BYTES = 32 << 20
# Each patient has a stretch of one line of days, long enough for any date with any window around it.
STRETCH = 1 << 22
_EPOCH = 1 << 20


def whole_patients(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Batches that are sorted by patient, cut anew so that no patient is split."""
    held: list[pa.RecordBatch] = []
    records = size = 0
    for batch in batches:
        held.append(batch)
        records, size = records + batch.num_rows, size + batch.nbytes
        if batch.num_rows and (records >= CHUNK_RECORDS or size >= CHUNK_BYTES):
            patients = batch["patient"].to_numpy()
            if cut := int(np.searchsorted(patients, patients[-1])):
                yield pa.Table.from_batches([*held[:-1], batch.slice(0, cut)])
                held = [batch.slice(cut)]
                records, size = held[0].num_rows, held[0].nbytes
    if records:
        yield pa.Table.from_batches(held)


class Chunk:
    """Each array has a place for every record. The lists of places, such as `events`, hold only usable ones."""

    def __init__(self, table: pa.Table, plan: Plan, tally: Tally) -> None:
        self.table, self._plan, self._tally = table, plan, tally
        self.kind, self.flags, self.digest = self.numbers("kind"), self.numbers("flags"), self.numbers("digest")
        self._origin = self.numbers("origin")
        self.patient = np.cumsum(starts_run(self.numbers("patient"))) - 1
        self.patient_count = int(self.patient[-1]) + 1
        self.day, self._clock = np.divmod(self.numbers("time"), SECONDS_A_DAY)
        self.at = self.on_line(self.patient, self.day)
        # 0 where a record carries none.
        self.encounter_key = self.numbers("encounter").copy()
        note = self.numbers("note")
        self.note = np.where(note != 0, note, self.digest)
        codes = pc.dictionary_encode(table["code"].fill_null("").combine_chunks())
        self.code, self.codes = codes.indices.to_numpy(), codes.dictionary.to_pylist()
        self.previous = self.digest[self.kind == Kind.PREVIOUS]

        self._usable = self.kind != Kind.PREVIOUS
        self._clean()
        self.encounters = self._ordered_encounters()
        self.events, self.notes, self.mentions = map(self.places, (Kind.EVENT, Kind.NOTE, Kind.MENTION))
        self.records = np.concatenate([self.events, self.notes, self.mentions])
        # A record's position in `encounters`, or -1.
        self.encounter = np.full(len(self.kind), -1)
        self._link()

    def numbers(self, column: str, missing: float = 0) -> np.ndarray:
        return self.table[column].fill_null(missing).to_numpy()

    def last_days(self, places: np.ndarray, missing: int) -> np.ndarray:
        return self.numbers("end", missing * SECONDS_A_DAY)[places] // SECONDS_A_DAY

    def places(self, kind: Kind) -> np.ndarray:
        return np.flatnonzero(self._usable & (self.kind == kind))

    def has_flag(self, flag: Flag) -> np.ndarray:
        return self.flags & int(flag) != 0

    def strings(self, places: np.ndarray | pa.Array, position: int) -> pa.Array:
        """The encounter id (0), the patient id (1) or a group's value, of encounters or patients."""
        return pc.list_element(self.table["strings"].take(places), position).combine_chunks()

    def report(self, topic: Topic, which: str, places: np.ndarray) -> None:
        counts = np.bincount(self._origin[places])
        for origin in np.flatnonzero(counts):
            table = self._plan.tables[origin]
            self._tally[topic, f"{table}{SEPARATOR}{which}" if which else table] += int(counts[origin])

    @staticmethod
    def on_line(patient: np.ndarray, day: np.ndarray | int) -> np.ndarray:
        return patient * STRETCH + day + _EPOCH

    def keys(self, reach: Reach) -> np.ndarray:
        """Each record's key in the ranges of this reach."""
        return self.encounter if reach == "encounter" else self.at

    def ranges(self, reach: Reach, rows: np.ndarray) -> Ranges:
        """`rows` are ascending positions in `encounters`."""
        if reach == "encounter":
            return Ranges(rows, 0)
        if reach == "record":
            return Ranges(self.patient[self.encounters[rows]] * STRETCH, STRETCH - 1)
        before, after = reach
        return Ranges(self.at[self.encounters[rows]] - before, before + after)

    def _clean(self) -> None:
        is_static = self.has_flag(Flag.STATIC)
        self.report(Topic.STATIC, "", self._usable & is_static)
        self._usable &= ~is_static
        self.report(Topic.ROWS, "", self._usable)
        for flag, which in LEFT_OUT.items():
            self._leave_out(which, self.has_flag(flag))
        identity = self.numbers("identity")
        order = np.argsort(identity)
        is_repeat = np.empty(len(order), dtype=bool)
        is_repeat[order] = ~starts_run(identity[order])
        self._leave_out(REPEATED, is_repeat & (identity != 0))
        is_known = np.bincount(self.patient[self.places(Kind.ENCOUNTER)], minlength=self.patient_count) > 0
        self._leave_out(UNKNOWN_PATIENT, ~is_known[self.patient])
        for flag, which in KEPT.items():
            self.report(Topic.KEPT, which, self._usable & self.has_flag(flag))

    def _leave_out(self, which: str, is_faulty: np.ndarray) -> None:
        self.report(Topic.LEFT_OUT, which, self._usable & is_faulty)
        self._usable &= ~is_faulty

    def _ordered_encounters(self) -> np.ndarray:
        """By patient, then start, then id."""
        places = self.places(Kind.ENCOUNTER)
        # Rows that differ only in how a fault was spelled say the same thing.
        places = places[np.unique(self.digest[places], return_index=True)[1]]
        columns = {"moment": self._moments(places), "id": self.strings(places, 0)}
        order = pc.sort_indices(pa.table(columns), [(name, "ascending") for name in columns])
        return places[order.to_numpy()]

    def _moments(self, places: np.ndarray) -> np.ndarray:
        return self.at[places] * SECONDS_A_DAY + self._clock[places]

    def _link(self) -> None:
        keys, records = self.encounter_key[self.encounters], self.records
        if not len(keys):
            return
        order = np.argsort(keys)
        if repeats := int(np.count_nonzero(~starts_run(keys[order]))):
            table = self._plan.tables[self._origin[self.encounters[0]]]
            self._tally[Topic.REFUSED, f"In {table}, an encounter id is repeated with other details in {{rows}}."] += (
                repeats
            )
        nearest = order[np.searchsorted(keys[order], self.encounter_key[records]).clip(max=len(keys) - 1)]
        self.encounter[records] = np.where(keys[nearest] == self.encounter_key[records], nearest, -1)
        alone = records[self.encounter[records] < 0]
        if len(by_date := alone[self.has_flag(Flag.LINK_BY_DATE)[alone]]):
            self.encounter[by_date] = self._under_way(by_date)
        self._link_to_stays(alone)
        found = self.encounter[alone]
        keeps_id = ~self.has_flag(Flag.PLACEHOLDER_ID | Flag.LINK_BY_TIME)[alone]
        self.encounter_key[alone] = np.where(found >= 0, keys[found], self.encounter_key[alone] * keeps_id)
        alone = alone[found < 0]
        has_id = self.encounter_key[alone] != 0
        self.report(Topic.LINKED, "", records[self.encounter[records] >= 0])
        self.report(Topic.KEPT, "whose encounter id is none of their patient's, kept for windows", alone[has_id])
        self.report(Topic.KEPT, "that belong to no encounter, kept for windows", alone[~has_id])

    def _link_to_stays(self, records: np.ndarray) -> None:
        """By an alias if the record has one, else by its time. See `Stays`."""
        encounters, by_time = self.encounters, self.has_flag(Flag.LINK_BY_TIME)[records]
        aliases = self.table["aliases"].take(encounters).combine_chunks()
        alias_keys, owners = aliases.flatten().to_numpy(), pc.list_parent_indices(aliases).to_numpy()
        if not (by_time.any() or len(owners)):
            return
        starts, ends = self._moments(encounters), self.numbers("end", -_EPOCH * SECONDS_A_DAY)[encounters]
        settings = pc.index_in(self.table["code"].take(encounters), pa.array(SETTINGS)).to_numpy()
        stays = Stays(starts, ends + self.on_line(self.patient[encounters], 0) * SECONDS_A_DAY, settings)
        moments, keys = self._moments(records), self.encounter_key[records]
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
        """The day's latest encounter so far; else an earlier day's that is still open; else the day's first.

        For a record with no time of day, the day's first comes before an open one.
        """
        encounters, at = self.encounters, self.at[records]
        firsts = self.at[encounters]
        lasts = np.maximum(firsts, self.on_line(self.patient[encounters], self.last_days(encounters, -_EPOCH)))
        positions = np.arange(len(encounters))
        longest = np.maximum.accumulate(np.where(lasts == np.maximum.accumulate(lasts), positions, 0))
        begun = np.searchsorted(self._moments(encounters), self._moments(records), "right")
        latest, following = (begun - 1).clip(min=0), begun.clip(max=len(encounters) - 1)
        is_open = (begun > 0) & (lasts[longest[latest]] >= at)
        is_ahead = (firsts[following] == at) & ~(is_open & (self._clock[records] > 0))
        return np.select([firsts[latest] == at, is_ahead, is_open], [latest, following, longest[latest]], -1)
