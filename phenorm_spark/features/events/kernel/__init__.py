"""The part of the build that runs on executors, on NumPy arrays that hold whole patients. Start at `rows.py`."""
