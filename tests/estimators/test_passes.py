import numpy as np

from phenorm_spark.estimators import passes


def test_many_tasks_are_added_up_by_a_tree_on_the_executors(spark, monkeypatch):
    for name, value in {"_MOST_ROWS_PER_TASK": 100, "_MOST_PARTS_ON_DRIVER": 2, "_FAN_IN": 3}.items():
        monkeypatch.setattr(passes, name, value)

    def summarize(batches):
        ids = np.concatenate([batch["id"].to_numpy() for batch in batches])
        return {"rows": len(ids), ("by last digit",): np.bincount(ids % 10, ids, 10)}

    sums = passes.sum_batches(spark.range(0, 500, 1, 5), summarize, 500)
    assert sums["rows"] == 500
    assert sums[("by last digit",)].tolist() == [sum(range(digit, 500, 10)) for digit in range(10)]
