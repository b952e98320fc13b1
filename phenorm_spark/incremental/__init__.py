"""Incremental scoring: what changed in the input, whom that touches, and the merge."""
