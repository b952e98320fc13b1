"""Running a command, and turning its faults into plain lines and exit codes."""

import os
import re
import sys
from collections.abc import Sequence

from phenorm_spark.cli.commands import app
from phenorm_spark.errors import InputError, SetupError, message_of


def main(arguments: Sequence[str] | None = None) -> int:
    """0 on success, 2 for a fault in the config or the input, 1 otherwise."""
    try:
        app(args=arguments, prog_name="phenorm")
    except SystemExit as done:
        return done.code if isinstance(done.code, int) else 1
    except Exception as error:
        if os.environ.get("PHENORM_DEBUG"):
            raise
        code, message = _explain(error)
        print(f"Error: {message}", file=sys.stderr)
        return code
    return 0


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, InputError):
        return 2, str(error)
    if isinstance(error, SetupError):
        return 1, str(error)
    text = message_of(error)
    if "OutOfMemoryError" in text:
        return 1, "Spark ran out of memory. On one machine, set PHENORM_DRIVER_MEMORY to more than its 4g."
    if isinstance(error, OSError) and error.filename:
        return 1, f"{error.filename}: {error.strerror}."
    # Other messages can quote the data, so only the kinds of fault are shown.
    kinds = re.findall(
        r"(?<=\[)[A-Z]+_[A-Z_.]+(?=\])|\b[A-Z][A-Za-z]+(?:Exception|Error)\b|No space left on device", text
    )
    named = ", ".join(list(dict.fromkeys([type(error).__name__, *kinds]))[:5])
    return 1, (
        f"the run failed ({named}). Every table is whole, so it is safe to run again. "
        "PHENORM_DEBUG=1 shows the full trace, which may quote patient data."
    )
