"""A warehouse of any event layout, as one frame of records."""

from collections.abc import Callable, Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.config.schema import Input
from phenorm_spark.layouts.canonical import Canonical
from phenorm_spark.layouts.meds import Meds
from phenorm_spark.layouts.omop import Omop
from phenorm_spark.layouts.records import Kind, as_records, previous_records, united
from phenorm_spark.readers import Reader
from phenorm_spark.session import materialized

LAYOUTS = {"events": Canonical, "omop": Omop, "meds": Meds}


class Warehouse:
    def __init__(self, settings: Input, reader: Reader, *, users: int = 1) -> None:
        """Where several phenotypes use it, everyone's records are read and brought together once."""
        self.source, self.users = LAYOUTS[settings.layout](settings, reader), users
        self._gathered: dict[tuple[object, ...], DataFrame] = {}

    def records(
        self,
        kinds: Sequence[Kind],
        groups: Sequence[str],
        *,
        with_text: bool,
        previous: DataFrame | None = None,
        narrow_notes: Callable[[DataFrame], DataFrame] | None = None,
    ) -> DataFrame:
        """Each patient's records are together, in one partition. `previous` holds the last build's rows.

        While the site is limited, these are only some patients' records, and `narrow_notes` may blank some texts.
        """
        key, is_shared = (tuple(kinds), tuple(groups), with_text), self.users > 1 and not self.source.site.is_limited
        records = self._gathered.get(key) if is_shared else None
        if records is None:
            by_kind = {kind: as_records(self._parts(kind, groups), kind) for kind in kinds}
            if narrow_notes and with_text:
                by_kind[Kind.NOTE] = narrow_notes(by_kind[Kind.NOTE])
            records = united(by_kind.values())
            if not with_text:
                records = records.withColumn("text", F.lit(None).cast("string"))
            if is_shared:
                records = self._gathered[key] = materialized(_by_patient(records))
        if previous is not None:
            return _by_patient(united([records, previous_records(previous)]))
        return records if is_shared else _by_patient(records)

    def _parts(self, kind: Kind, groups: Sequence[str]) -> DataFrame:
        source = self.source
        readers = {
            Kind.ENCOUNTER: lambda: source.encounters(groups),
            Kind.EVENT: source.events,
            Kind.NOTE: source.notes,
            Kind.MENTION: source.mentions,
            Kind.PATIENT: lambda: source.patients(groups),
            Kind.ENROLLMENT: source.enrollment,
        }
        return readers[kind]()


def _by_patient(records: DataFrame) -> DataFrame:
    """Spark 4.2 sizes an Arrow batch after each row, and each time walks back over a whole run of null lists."""
    no_null_lists = {name: F.expr(f"coalesce({name}, array())") for name in ("aliases", "strings")}
    return records.repartition("patient").sortWithinPartitions("patient").withColumns(no_null_lists)
