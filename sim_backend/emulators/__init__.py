"""Instruments that exist only as bytes on a loopback socket or a pseudo-terminal.

May import: within sim_backend, only `chip`, `detectors`, `presets` and `source`.
"""
