"""Runs, calibrations and the queue, stored in an SQLite database or in an archive of one run.

Raw counts are only ever added. Analyses are stored beside them.

May import: labctl's known_errors, files, reconstruct, experiment, schedules, formats, physics and
its smallest modules, such as errors; calibration; drivers.
"""
