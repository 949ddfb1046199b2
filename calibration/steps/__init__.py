"""The steps of a calibration, for any kind of light. `procedure` runs them in order.

May import: calibration.fitting, calibration.measuring, calibration.sensitivity, calibration.record,
calibration.chip, calibration.mesh and drivers.
"""
