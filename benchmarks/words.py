"""What `features.words` costs a build at two sizes, and what it adds to a model that has no list of terms."""

import sys
import tempfile
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from benchmarks.measuring import seconds, show, show_ratio
from phenorm_spark import Phenotype
from phenorm_spark.session import get_session

_NOTE_WORDS = 200
_LANGUAGE = 500_000
# The ranks of the words that cases' notes have more often, and how often the others' and the cases' have each.
_TELLING = range(2_000, 2_030)
_TELLING_RATES = (0.05, 0.12)


def _spell(ranks: np.ndarray) -> np.ndarray:
    letters = np.array(list(ascii_lowercase))
    return np.array(["".join(word) for word in letters[ranks[:, None] // 26 ** np.arange(5) % 26]])


def write_warehouse(folder: Path, patients: int) -> pd.Series:
    """One encounter and one note each, whose words follow Zipf's law. Returns who is a case."""
    random = np.random.default_rng(1)
    ids = np.arange(patients).astype(str)
    is_case = random.random(patients) < 0.3
    words = _spell(np.arange(_LANGUAGE))
    shares = 1 / np.arange(1, _LANGUAGE + 1)
    plain = random.choice(_LANGUAGE, (patients, _NOTE_WORDS), p=shares / shares.sum())
    telling = random.random((patients, len(_TELLING))) < np.take(_TELLING_RATES, is_case.astype(int))[:, None]
    said, coded = random.poisson(0.3 + 1.2 * is_case, (2, patients))
    texts = [
        " ".join([*words[ranks], *words[_TELLING][has]]) + ". Has gout." * times
        for ranks, has, times in zip(plain, telling, said, strict=True)
    ]
    visits = pd.DataFrame({"patient_id": ids, "encounter_id": ids, "time": "2020-06-15"})
    tables = {
        "encounters": visits.rename(columns={"time": "start"}).assign(setting="outpatient"),
        "notes": visits.assign(note_id=ids, text=texts),
        "events": visits.loc[visits.index.repeat(coded)].assign(
            domain="condition", system="ICD10CM", code=[f"M10.{n:02}" for times in coded for n in range(times)]
        ),
    }
    folder.mkdir()
    for name, table in tables.items():
        table.to_parquet(folder / f"{name}.parquet", index=False, row_group_size=5_000)
    return pd.Series(is_case, ids)


def gout(folder: Path, words: bool, **features: int) -> Phenotype:
    config: dict[str, Any] = {
        "phenotype": "words" if words else "labels",
        "input": {"layout": "events", "source": str(folder)},
        "code_sets": {"gout": {"condition": {"ICD10CM": ["M10*"]}}},
        "concepts": {"gout": ["gout"]},
        "labels": {"coded": {"kind": "count", "codes": "gout"}, "said": {"kind": "count", "concepts": "gout"}},
        "features": {"words": words, **features},
        "model": {"method": "robust"},
        "output": {"root": f"{folder}-out"},
    }
    return Phenotype(config, spark=get_session())


def main(scratch: Path, patients: int) -> None:
    small, large = scratch / "small", scratch / "large"
    is_case = write_warehouse(small, patients)
    write_warehouse(large, 10 * patients)
    without, worded = gout(small, words=False), gout(small, words=True)
    # This also warms the session up.
    without.build()
    show(f"build of {patients:,} notes with words", few := seconds(worded.build))
    show(f"build of {10 * patients:,} notes with words", many := seconds(gout(large, words=True).build))
    show_ratio("ten times the notes: time", many / few, at_most=11)
    show(f"build of {10 * patients:,} notes without words", seconds(gout(large, words=False).build))
    for name, phenotype in (("with", worded), ("without", without)):
        show(f"fit of {patients:,} rows {name} words", seconds(phenotype.fit))
        phenotype.score()
        scores = phenotype.scores().select("encounter_id", "score").toPandas()
        show(f"AUC {name} words", roc_auc_score(is_case[scores["encounter_id"]], scores["score"]), "")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), int(sys.argv[1]) if sys.argv[1:] else 5_000)
