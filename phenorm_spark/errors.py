"""The faults that are reported in a few plain lines, with no stack trace."""

import difflib
import re
from collections.abc import Iterable, Mapping
from urllib.parse import unquote

_FAILED_FILE = re.compile(
    r"(?:while reading file|read footer for file:?(?: \w*FileStatus\{path=)?) ?(\w+:/.*?)(?:\. |\.?$|; )", re.MULTILINE
)
_DAMAGE = re.compile(
    "is not a Parquet file|corrupted file|EOFException|ChecksumException|ZipException|ParquetDecodingException|"
    "can not read class|not decompress|FAILED_TO_UNCOMPRESS|not a gzip file|gzip stream|incorrect (data|header) check|"
    "invalid (distance|block type|stored block|code lengths|literal)"
)
_FULL_DISK = re.compile("No space left on device|Disk quota exceeded|DSQuotaExceededException|not enough space on the")
_IN_LOCAL_FOLDER = re.compile(r"DiskBlockObjectWriter|DiskStore|spark\.shuffle\.|[sS]pill|blockmgr-")
# A cause in our words, and what drivers say of it. The first that fits is taken.
_DATABASE_FAULTS = {
    "Spark has no JDBC driver for it. Give Spark the driver's jar, as with --jars, and check input.jdbc.driver": (
        r"No suitable driver|ClassNotFoundException"
    ),
    "it refused the login. Check input.jdbc.user and the password in input.jdbc.password_env": (
        r"(?i)authentication|no password was provided|login failed|access denied for user|invalid username|"
        r"role \S+ does not exist|pg_hba"
    ),
    "the server has no such database": (
        r"(?i)database \S+ (does not exist|not found)|unknown database|cannot open database"
    ),
    "this user has no permission to read it": r"(?i)permission (was )?denied|command denied|insufficient privileges",
    "the server allows no more connections": r"(?i)too many (clients|connections)|remaining connection slots",
    "no connection could be made. Check the host and the port": (
        r"(?i)ConnectException|Connection to \S+ refused|UnknownHostException|NoRouteToHost|connect timed out|"
        r"connection attempt failed|system is (starting up|shutting down)"
    ),
    "the connection was dropped. Run the command again": (
        r"(?i)terminating connection|I/O error|connection (has been closed|is closed|reset)|link failure|broken pipe"
    ),
    # Spark says only this of a task that fails with the exception of a driver that was added to a running session.
    "the connection was dropped, or the database ended the query part of the way through. Run the command again": (
        r"Lost task .*: UnknownReason"
    ),
}
# The keys of partition folders whose values identify nobody.
_HARMLESS_KEY = re.compile(r"(.*_)?(year|quarter|month|day|date|dt|site|batch|load|part|split|domain|system|setting)")


class InputError(ValueError):
    """A fault in the config or the input. Its message holds no note text and no patient or encounter id.

    Examples
    --------
    >>> from phenorm_spark import InputError, Phenotype
    >>> try:
    ...     Phenotype("absent.toml")
    ... except InputError as error:
    ...     print(error)
    Cannot read the config absent.toml: No such file or directory.
    """


class SetupError(RuntimeError):
    """The machine lacks something that a run needs, such as Java or Delta's jars."""


class Unquotable(str):
    """A column's name that may really be a cell, since its file may have no header. It is never suggested."""

    __slots__ = ()


def message_of(error: Exception) -> str:
    try:
        return str(error)
    except Exception:  # A Java error's text is fetched from the JVM, which may be gone.
        return ""


def input_error_within(error: Exception) -> InputError | None:
    """The InputError that Spark's error stands for: an executor's own, or one for a database or a damaged file."""
    text = message_of(error)
    if found := re.search(r"^\s*phenorm_spark\.errors\.InputError: (.+)$", text, re.MULTILINE):
        return InputError(found[1])
    if "execution.datasources.jdbc" in text and (cause := database_fault(error)):
        return InputError(f"Cannot read from the database: {cause}.")
    file = _FAILED_FILE.search(text)
    return damaged_file(unquote(file[1])) if file and shows_damage(error) else None


def database_fault(error: Exception) -> str | None:
    """Why a database could not be reached or read, if the driver's message shows it."""
    # Spark words its own message, and keeps the driver's in a trace whose attribute differs among its clients.
    traces = (getattr(error, name, None) or "" for name in ("_stackTrace", "stackTrace", "_stacktrace"))
    # The frames of a trace have names such as doAuthentication.
    text = re.sub(r"(?m)^\s+at .*$", "", "\n".join([message_of(error), *traces]))
    return next((cause for cause, sign in _DATABASE_FAULTS.items() if re.search(sign, text)), None)


def is_cancellation(error: Exception) -> bool:
    """Whether somebody cancelled the Spark job."""
    return bool(re.search(r"Job \d+ cancelled|OPERATION_CANCELED", message_of(error)))


def shows_damage(error: Exception) -> bool:
    """Whether Spark failed on the bytes of a Parquet or gzip file."""
    return bool(_DAMAGE.search(message_of(error)))


def damaged_file(location: str) -> InputError:
    kind = "gzip file" if location.endswith(".gz") else "file"
    return InputError(f"{masked(location)}: the {kind} is cut off or damaged. Copy or export it again.")


def full_disk_within(error: Exception) -> SetupError | None:
    """An error that says which disk is full, if that is why Spark or the driver failed to write."""
    text = message_of(error)
    if isinstance(error, InputError | SetupError) or not _FULL_DISK.search(text):
        return None
    if isinstance(error, OSError) and error.filename:
        disk = f"the disk that holds {error.filename}"
    elif _IN_LOCAL_FOLDER.search(text):
        disk = "the disk of Spark's local folder, which SPARK_LOCAL_DIRS can move,"
    elif re.search(r"TASK_WRITE_FAILED|FileFormatWriter|\.delta\.", text):
        disk = "the disk that holds the output tables"
    else:
        disk = "the disk of the output or of the temporary folder"
    return SetupError(f"No space left on device: {disk} is full. Every table is whole, so free some and run again.")


class _ForAll(str):
    """The note on an error that names each of a command's phenotypes that failed."""


def exit_code_and_message(error: Exception) -> tuple[int, str]:
    """How the command line reports an error. The message quotes no data."""
    if for_all := next((note for note in getattr(error, "__notes__", ()) if isinstance(note, _ForAll)), None):
        return 1, for_all
    return own_code_and_message(error)


def own_code_and_message(error: Exception) -> tuple[int, str]:
    """The same for one phenotype's error, without what `error_for_all` may have noted on it of the others."""
    if isinstance(error, InputError):
        return 2, str(error)
    if isinstance(error, SetupError):
        return 1, str(error)
    if full_disk := full_disk_within(error):
        return 1, str(full_disk)
    text = message_of(error)
    if "OutOfMemoryError" in text:
        return 1, "Spark ran out of memory. On one machine, set PHENORM_DRIVER_MEMORY to more than its 4g."
    if isinstance(error, OSError) and error.filename:
        return 1, f"{error.filename}: {error.strerror}."
    # Other messages can quote the data, so only the kinds of fault are shown.
    kinds = re.findall(r"(?<=\[)[A-Z]+_[A-Z_.]+(?=\])|\b[A-Z][A-Za-z]+(?:Exception|Error)\b", text)
    named = ", ".join(list(dict.fromkeys([type(error).__name__, *kinds]))[:5])
    return 1, (
        f"the run failed ({named}). Every table is whole, so it is safe to run again. "
        "PHENORM_DEBUG=1 shows the full trace, which may quote patient data."
    )


def error_for_all(failures: Mapping[str, Exception], total: int) -> Exception:
    """One error for those of a command's `total` phenotypes that failed. It is an InputError only if theirs all are."""
    lines = [
        f"{len(failures):,} of the {total:,} phenotypes failed{', and the rest were done' * (len(failures) < total)}."
    ]
    lines += [f"{name}: {own_code_and_message(error)[1]}" for name, error in failures.items()]
    if other := next((error for error in failures.values() if not isinstance(error, InputError)), None):
        other.add_note(_ForAll("\n".join(lines)))
        return other
    return InputError("\n".join(lines))


def masked(location: str) -> str:
    """A file's location for a message, with * for the value of any folder such as mrn=123, which may be an id."""
    return re.sub(
        r"([^/=]+)=[^/]*(?=/)",
        lambda folder: folder[0] if _HARMLESS_KEY.fullmatch(folder[1].lower()) else f"{folder[1]}=*",
        re.sub("^file:/+", "/", location),
    )


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, with a leading space; empty if none is near."""
    by_lower_case = {choice.lower(): choice for choice in choices if not isinstance(choice, Unquotable)}
    nearest = difflib.get_close_matches(word.lower()[:100], by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def some_of(names: Iterable[str], most: int = 5) -> str:
    """The first few names, quoted, and how many more there are."""
    listed = list(names)
    shown = ", ".join(repr(name) for name in listed[:most])
    return shown if len(listed) <= most else f"{shown} and {len(listed) - most:,} more"
