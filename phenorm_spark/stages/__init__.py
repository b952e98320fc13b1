"""A module for each command, named as the command. Only this package joins the rest to `store`.

What several commands need has a module of its own: `job`, `stored_build`, `model_checks`, `drift` and `gold_labels`.
A check returns its findings, and `Journal.report` warns or refuses.
"""
