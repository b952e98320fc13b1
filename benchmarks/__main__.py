"""python -m benchmarks [NAME ...]. Each runs in a process of its own; keep the machine otherwise idle."""

import subprocess
import sys

NAMES = (
    *("notes", "words", "panel", "intervals", "refine", "estimates", "phecap", "wide_fit"),
    *("sparse", "warehouse", "rare", "library", "everyone", "sas", "nightly", "idle", "topics"),
)


def main() -> int:
    wanted = sys.argv[1:] or NAMES
    if unknown := set(wanted) - set(NAMES):
        print(f"No benchmark is named {', '.join(unknown)}. There are {', '.join(NAMES)}.", file=sys.stderr)
        return 2
    failures = 0
    for name in wanted:
        print(f"\n== {name} ==", flush=True)
        failures += subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode != 0
    return int(failures > 0)


sys.exit(main())
