"""`mentions`: a sample of mentions with their status and the text around them, to check the rules on a site's notes."""

from phenorm_spark.errors import InputError, plural
from phenorm_spark.features.events.mention_sample import COLUMNS, sample_mentions
from phenorm_spark.journal import progress
from phenorm_spark.readers.storage import exists, read_start
from phenorm_spark.stages.job import Job
from phenorm_spark.writers.files import check_destination, write_csv

MAX_MENTIONS = 10_000


def mentions(job: Job, to: str | None, size: int) -> None:
    """Draw the sample, and write it to `to`. It needs no build or model, and writes no table."""
    if to is not None:
        check_destination(to, ".csv")
        _refuse_other_file(to)
    if not 1 <= size <= MAX_MENTIONS:
        raise InputError(f"--size must be from 1 to {MAX_MENTIONS:,}.")
    if job.config.input.layout == "wide":
        raise InputError("A wide table has no notes, so there are no mentions to check. This needs another layout.")
    run = job.begin("mentions")
    progress("Reading the cohort's notes")
    table = job.table = sample_mentions(job.config, job.warehouse(run), size, run.journal)
    if table.empty:
        run.journal.warn("No term was found in the notes of the cohort. `phenorm check` says whether it has any rows.")
    drawn = plural(len(table), "mention")
    if to is None:
        job.say(f"Drew {drawn}. The table holds note text and patient ids: keep it where the notes may be kept.")
        return
    write_csv(to, list(table.columns), table.itertuples(index=False), private=True)
    job.path = to
    job.say(f"Wrote {drawn} to {to}. The file holds note text and patient ids: keep it where the notes may be kept.")


def _refuse_other_file(to: str) -> None:
    """Raise unless the file is absent or an earlier sample, to which no one has added a column."""
    header = ",".join(COLUMNS).encode() + b"\r\n"
    if exists(to) and read_start(to, len(header)) not in (b"", header):
        raise InputError(f"{to} exists already and is not as `mentions` wrote it, so it was left alone.")
