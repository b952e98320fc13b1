"""A folder with a config and its input, driven through the command line as a user would."""

import contextlib
import io
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from phenorm_spark.cli import main

CONFIG = """phenotype = "gout"
[input]
source = "cohort.csv"
id = "id"
utilization = "visits"
counts = ["c*"]
numeric = ["age"]
[labels.icd]
kind = "count"
column = "icd"
[labels.drug]
kind = "binary"
column = "drug"
[model]
min_train_rows = 4000
[output]
root = "out"
"""


@dataclass
class Outcome:
    code: int
    out: str
    err: str


def phenorm(*arguments, expect=0):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        code = main([str(argument) for argument in arguments])
    assert code == expect, err.getvalue()
    return Outcome(code, out.getvalue(), err.getvalue())


@dataclass
class Project:
    spark: object
    folder: Path

    @classmethod
    def make(cls, spark, folder, table, config=CONFIG):
        project = cls(spark, folder)
        project.config.write_text(config)
        project.save(table)
        return project

    @property
    def config(self):
        return self.folder / "p.toml"

    def save(self, table):
        table.to_csv(self.folder / "cohort.csv", index=False)

    def __call__(self, command, *arguments, expect=0):
        return phenorm(command, self.config, *arguments, expect=expect)

    def start(self, command, *arguments):
        """The command as a process of its own, in a process group of its own."""
        words = [sys.executable, "-m", "phenorm_spark", command, self.config, *arguments]
        return subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, process_group=0)

    def frame(self, table):
        return self.spark.read.format("delta").load(str(self.folder / "out" / table))

    def table(self, table, phenotype="gout"):
        frame = self.frame(table)
        rows = frame.where(frame.phenotype == phenotype).toPandas()
        return rows.set_index("encounter_id").sort_index() if "encounter_id" in rows else rows

    def commits(self):
        logs = (self.folder / "out").glob("*/_delta_log")
        return {log.parent.name: len(list(log.glob("[0-9]*.json"))) for log in logs}

    @contextlib.contextmanager
    def restored_after(self):
        """Puts the folder back as it was, so that tests can share one run."""
        backup = shutil.copytree(self.folder, self.folder.with_name(self.folder.name + "-backup"))
        try:
            yield self
        finally:
            shutil.rmtree(self.folder)
            backup.rename(self.folder)
            self.spark._jvm.org.apache.spark.sql.delta.DeltaLog.clearCache()
