"""Emulated instruments, which speak the real ones' protocols on loopback or a pseudo-terminal.

They let the real drivers run without hardware. `bench` wires them all to one simulated chip.

May import: within sim_backend, only `chip`, `detectors`, `presets`, `pulse_benches` and `source`.
"""
