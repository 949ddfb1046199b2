"""Taking the readings of a calibration: which settings, with which instruments, and their format.

May import: calibration.record, calibration.chip, calibration.mesh and drivers.
"""
