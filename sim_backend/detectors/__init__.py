"""Simulated detector drivers: bucket sums, click patterns, time tags and pulse values.

Each draws its counts from the exact probabilities for the simulated source and chip.

May import: within sim_backend, only `actuators`, `chip` and `source`.
"""
