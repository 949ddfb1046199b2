"""The heater chip: its model, the compiler from unitaries to heater powers, and its driver.

May import: calibration.mesh and drivers.
"""
