"""A user's own program on two executors. One is killed in mid-build, and another just before the first write."""

import json
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

from pyspark.sql import SparkSession

from phenorm_spark.cli import main

spark = SparkSession.builder.getOrCreate()
killed = []


def executor_process(executor):
    """Only a descendant of our own driver's JVM is ever chosen."""
    listed = subprocess.run(["ps", "-ww", "-eo", "pid,ppid,args"], capture_output=True, text=True, check=True).stdout
    rows = (line.split(None, 2) for line in listed.splitlines()[1:])
    return next(int(pid) for pid, up, args in rows if int(up) == os.getppid() and f"--executor-id {executor} " in args)


def kill_an_executor_that_holds_rows():
    while True:
        executors = spark.sparkContext._jsc.sc().statusStore().executorList(True)
        for executor in map(executors.apply, range(executors.size())):
            if executor.id() not in ("driver", *killed) and executor.rddBlocks():
                os.kill(executor_process(executor.id()), signal.SIGKILL)
                return killed.append(executor.id())
        time.sleep(0.1)


class BeforeTheFirstWrite(logging.Handler):
    def emit(self, record):
        if record.getMessage().startswith("Writing") and len(killed) == 1:
            kill_an_executor_that_holds_rows()


if __name__ == "__main__":
    config, result = sys.argv[1:]
    logging.getLogger("phenorm_spark").addHandler(BeforeTheFirstWrite())
    threading.Thread(target=kill_an_executor_that_holds_rows, daemon=True).start()
    code = main(["run", config])
    Path(result).write_text(json.dumps({"code": code, "killed": len(killed)}))
