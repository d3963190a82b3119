"""A run on disk. The message log is the source of truth, and the tables and the summary are derived from it.

`folder` writes a run and `stored_run` reads it. `round` turns one round's messages into arrays, `tables` turns those
into rows, and `summary` turns the rows into figures. `verification` and `audit` check a run, and `repair` mends a
damaged one.

`account`, `paid_prices`, `energy`, `breach` and `open_prices` each cover one topic of the results: its columns in the
tables, and its figures and warnings in the summary.
"""
