"""python -m benchmarks.by_hand WAREHOUSE OUT: the pancreatitis cohort as an engineer would write it in Spark SQL."""

import sys
from pathlib import Path

from pyspark.sql import SparkSession


def by_hand(folder: str, out: str) -> None:
    """The same cohort, with its codes and one term counted. It checks nothing, reads no negation and has no Delta."""
    settings = {
        "spark.driver.memory": "4g",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": "4",
    }
    spark = SparkSession.builder.master("local[*]").config(map=settings).getOrCreate()
    for table in Path(folder).iterdir():
        spark.read.parquet(str(table)).createTempView(table.name)
    spark.sql("""
        CACHE TABLE coded AS SELECT patient_id, encounter_id, to_date(time) AS day FROM events
        WHERE domain = 'condition' AND startswith(code, 'K85')""")
    spark.sql("""
        CACHE TABLE cohort AS SELECT patient_id, to_date(v.start) AS day, min_by(encounter_id, v.start) AS entry
        FROM encounters v LEFT SEMI JOIN coded USING (patient_id, encounter_id)
        JOIN patients USING (patient_id) JOIN enrollment span USING (patient_id)
        LEFT ANTI JOIN coded past ON past.patient_id = v.patient_id AND datediff(v.start, past.day) BETWEEN 1 AND 365
        WHERE add_months(birth_date, 18 * 12) <= v.start AND datediff(v.start, span.start) >= 365
            AND to_date(v.start) <= span.end
        GROUP BY 1, 2""")
    measures = {
        "events": "domain, system, code, count(*) AS records, max(value / upper_limit) AS highest",
        "notes": "count(*) AS notes, sum(regexp_count(text, '(?i)pancreatitis')) AS mentions",
    }
    for table, columns in measures.items():
        spark.sql(f"""
            SELECT /*+ BROADCAST(cohort) */ entry, {columns} FROM {table} JOIN cohort USING (patient_id)
            WHERE datediff(time, day) BETWEEN -14 AND 14 GROUP BY ALL""").write.parquet(f"{out}/{table}")
    print(f"Cohort: {spark.table('cohort').count():,} rows")


if __name__ == "__main__":
    by_hand(*sys.argv[1:])
