"""A warehouse in which 3 encounters in 1,000 have a pancreatitis code, as in a real one.

Its Parquet files are in date order, so every patient's records lie all over them. Each encounter has 30 events and
one note of about 1,500 characters, and there is one patient for every five encounters.
"""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

CONFIG = Path(__file__).parents[1] / "conf" / "pancreatitis.toml"
EVENTS_EACH, ENCOUNTERS_EACH, CODED_SHARE = 30, 5, 0.003
KINDS = pa.table(
    {"domain": ["condition", "procedure", "drug", "measurement"], "system": ["ICD10CM", "CPT4", "RXNORM", "LOINC"]}
)
CODES = pa.array([*(f"Z{code}" for code in range(2000)), "K85.90", "3040-3"])
_ENCOUNTERS_A_FILE = 250_000
_FIRST_SECOND = np.datetime64("2016-01-01", "s").astype(np.int64)
_DAY = 86_400
WORDS = (
    "seen in clinic for routine review feels well sleeping poorly appetite good no cough mild headache chest clear "
    "pulse regular weight unchanged tablets renewed advised walking return next month results discussed fever pain"
)


def generate(folder: Path, encounters: int) -> None:
    patients = encounters // ENCOUNTERS_EACH
    random, ids = np.random.default_rng(0), _named("P", np.arange(patients))
    born = np.datetime64("1940-01-01") + random.integers(20_000, size=patients)
    sex = pa.array(["F", "M"]).take(random.integers(2, size=patients))
    save(folder, "patients", "all", {"patient_id": ids, "birth_date": born, "sex": sex})
    start, end = (np.full(patients, np.datetime64(day)) for day in ("2010-01-01", "2025-01-01"))
    save(folder, "enrollment", "all", {"patient_id": ids, "start": start, "end": end})
    for first in range(0, encounters, _ENCOUNTERS_A_FILE):
        add_encounters(folder, range(first, min(first + _ENCOUNTERS_A_FILE, encounters)), encounters)


def add_encounters(folder: Path, numbers: range, of: int) -> None:
    """One more file in each table. `of` encounters span 1,400 days, and any beyond them come later."""
    random, size, part = np.random.default_rng(numbers.start + 1), len(numbers), f"{numbers.start:010}"
    number = np.array(numbers)
    ids = {
        "patient_id": _named("P", random.integers(of // ENCOUNTERS_EACH, size=size)),
        "encounter_id": _named("E", number),
    }
    second = _FIRST_SECOND + number * (1400 * _DAY) // of
    setting = pa.array(["outpatient", "emergency", "inpatient"]).take(random.choice(3, size, p=[0.5, 0.25, 0.25]))
    save(folder, "encounters", part, ids | {"start": _times(second), "end": _times(second), "setting": setting})
    is_coded, is_case = random.random(size) < CODED_SHARE, random.random(size) < 0.6
    owners = np.repeat(np.arange(size), EVENTS_EACH)
    events = {name: column.take(owners) for name, column in ids.items()} | _events(random, second, is_coded, is_case)
    save(folder, "events", part, events)
    mentions = is_coded * (random.random(size) * np.where(is_case, 6, 1.2)).astype(int)
    notes = {"note_id": _named("N", number), **ids, "time": _times(second), "text": _texts(random, mentions)}
    save(folder, "notes", part, notes)


def settings(warehouse: Path, root: Path) -> list[str]:
    """The flags that point CONFIG at these folders."""
    return ["--set", f"input.source={warehouse}", "--set", f"output.root={root}"]


def _events(random: np.random.Generator, second: np.ndarray, is_coded: np.ndarray, is_case: np.ndarray) -> dict:
    shape = (len(second), EVENTS_EACH)
    diagnosis, lipase = 2000, 2001
    kind = np.broadcast_to(np.arange(EVENTS_EACH) % 3, shape).copy()
    code = (2000 ** random.random(shape)).astype(int)
    time = second[:, None] + np.arange(EVENTS_EACH)
    value = np.full(shape, np.nan)
    code[is_coded, :2], kind[is_coded, 1] = [diagnosis, lipase], 3
    value[is_coded, 1] = (20 + random.random(len(second)) * np.where(is_case, 900, 200))[is_coded]
    code[is_coded & is_case, 2:5] = [2, 3, 4]
    is_coded_again = is_coded & (random.random(len(second)) < np.where(is_case, 0.7, 0.1))
    code[is_coded_again, 6] = diagnosis
    time[is_coded_again, 6] += 2 * _DAY
    return {
        "time": _times(time.ravel()),
        **{name: KINDS[name].take(kind.ravel()) for name in KINDS.column_names},
        "code": CODES.take(code.ravel()),
        "value": pa.array(value.ravel(), from_pandas=True),
        "upper_limit": pa.array(value.ravel() * 0 + 60, from_pandas=True),
    }


def _texts(random: np.random.Generator, mentions: np.ndarray) -> pa.Array:
    def drawn(pieces: pa.Array, each: int, size: int) -> pa.Array:
        return pc.binary_join_element_wise(*map(pieces.take, random.integers(len(pieces), size=(each, size))), " ")

    sentences = pc.binary_join_element_wise(drawn(pa.array(WORDS.split()), 12, 20_000), ".", "")
    text = drawn(sentences, 18, len(mentions))
    return pc.binary_join_element_wise(text, pc.binary_repeat(" Acute pancreatitis.", mentions), "")


def _named(letter: str, numbers: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise(letter, pa.array(numbers).cast(pa.string()), "")


def _times(seconds: np.ndarray) -> pa.Array:
    return pa.array(seconds * 1_000_000, pa.timestamp("us"))


def save(folder: Path, table: str, part: str, columns: dict) -> None:
    (folder / table).mkdir(parents=True, exist_ok=True)
    rows_a_group = 20_000 if table.startswith("note") else 500_000
    pq.write_table(pa.table(columns), folder / table / f"{part}.parquet", row_group_size=rows_a_group)
