"""Cohorts, silver labels and sparse features from a warehouse. Start at `build.py`.

Every table's rows become records of one shape, and one shuffle brings each patient's together. All else is
array arithmetic on whole patients (`kernel`), so a window is a range of sorted records and never a join.
"""
