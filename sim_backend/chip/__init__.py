"""Simulated chips: an ideal mesh with angle errors, and a heater chip with hidden imperfections.

Start with `specimen`. Its `floor_plan` gives the `crosstalk`, and the `network` that light passes.
The heater source, probe laser, switches and power meters of the heater chip are here too.

May import: nothing else within sim_backend.
"""
