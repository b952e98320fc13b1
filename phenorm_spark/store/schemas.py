"""The output tables' columns. Each table also has `phenotype`, first, and is partitioned by it."""

SCHEMAS: dict[str, dict[str, str]] = {
    "silver_labels": {
        "encounter_id": "string",
        "patient_id": "string",
        "utilization": "double",
        "labels": "map<string, double>",
        "build_id": "string",
    },
    # It repeats the labels, so that fitting and scoring need no join and cannot mix two builds.
    "features": {
        "encounter_id": "string",
        "indices": "array<int>",
        "values": "array<double>",
        "patient_id": "string",
        "utilization": "double",
        "labels": "map<string, double>",
        "label_counts": "map<string, double>",
        "groups": "map<string, string>",
        "fingerprint": "bigint",
        "build_id": "string",
        "date": "date",
        "end_date": "date",
        "entry_rule": "string",
    },
    "vocabulary": {
        "index": "int",
        "name": "string",
        "kind": "string",
        "source_column": "string",
        "build_id": "string",
    },
    # What each patient adds to the attrition table, so that an incremental build can correct it. `patient` is a hash.
    "exclusions": {
        "patient": "bigint",
        "removed": "map<string, bigint>",
        "build_id": "string",
    },
    "models": {
        "model_id": "string",
        "created_at": "timestamp",
        "model": "string",
        "origin": "string",
        "summary": "string",
    },
    "scores": {
        "encounter_id": "string",
        "patient_id": "string",
        "model_id": "string",
        "score": "double",
        "label_scores": "map<string, double>",
        "probability": "double",
        "is_case": "boolean",
        "scored_at": "timestamp",
        "run_id": "string",
        "build_id": "string",
        "fingerprint": "bigint",
        "date": "date",
        "end_date": "date",
        "setting": "string",
        "entry_rule": "string",
    },
    "metrics": {
        "model_id": "string",
        "strategy": "string",
        "scorer": "string",
        "metric": "string",
        "value": "double",
        "lower": "double",
        "upper": "double",
        # These three are null for the model itself on all reviewed rows.
        "subgroup": "string",
        "label_set": "string",
        "seed": "bigint",
        "cutoff": "double",
        "reviewed": "bigint",
        "cases": "bigint",
        "run_id": "string",
    },
    "estimates": {
        "grouped_by": "string",
        "group": "string",
        "position": "int",
        "reference": "string",
        "rows": "bigint",
        "reviewed": "bigint",
        "reviewed_cases": "bigint",
        "denominator": "double",
        **{
            figure + end: "double"
            for figure in ("cases", "rate", "ratio", "difference", "charts_only")
            for end in ("", "_lower", "_upper")
        },
        "log_ratio": "double",
        "log_ratio_se": "double",
        "model_id": "string",
        "run_id": "string",
    },
    "topic_scores": {
        "encounter_id": "string",
        "prior": "double",
        "topic_count": "double",
        "probability": "double",
        "ensemble": "double",
        "in_cohort": "boolean",
        "model_id": "string",
        "scored_at": "timestamp",
        # The fitted model that gave the prior, and the build that was scored. Format 1 lacks both.
        "prior_model_id": "string",
        "build_id": "string",
    },
    "runs": {
        "run_id": "string",
        "stage": "string",
        "status": "string",
        "started_at": "timestamp",
        "finished_at": "timestamp",
        "seconds": "double",
        "build_id": "string",
        "model_id": "string",
        "config": "string",
        "input_versions": "map<string, string>",
        "table_versions": "map<string, bigint>",
        "row_counts": "map<string, bigint>",
        "warnings": "array<string>",
        "attrition": "array<struct<rule: string, removed: bigint, remaining: bigint>>",
        "details": "string",
        "package_version": "string",
    },
}
# The tables to which a release has added columns, at their ends. One that lacks them gains them before it is written.
WIDENED = ("features", "scores", "topic_scores")


def ddl(table: str) -> str:
    return ", ".join(f"`{name}` {kind}" for name, kind in SCHEMAS[table].items())
