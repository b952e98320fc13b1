import subprocess
import sys
from pathlib import Path


def test_imports_point_one_way():
    # In a process of its own, as it reconfigures logging.
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
