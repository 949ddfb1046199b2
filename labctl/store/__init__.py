"""Runs, calibrations and the queue, stored in an SQLite database or in an archive of one run.

Raw counts are only ever added. Analyses are stored beside them.

May import: within labctl, only `errors`, `experiment`, `files`, `formats`, `known_errors`,
`metadata`, `physics`, `progress`, `reconstruct` and `schedules`.
"""
