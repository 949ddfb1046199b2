"""Simulated actuators between the source and the chip: a `delay` stage and an `attenuator`.

The simulated detectors ask them what has become of the photons.

May import: within sim_backend, only `chip` and `source`.
"""
