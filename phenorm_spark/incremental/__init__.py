"""Incremental scoring, around a build that knows nothing of it.

`changes` finds the rows that changed in a table, `touched` the patients whom those belong to, `update` builds those
patients again and works out the merge, and `scores` finds the scores that are out of date.
"""
