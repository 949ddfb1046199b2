"""Taking the readings of a calibration: which settings, with which instruments, and their format.

May import: within calibration, only `chip`, `mesh` and `record`.
"""
