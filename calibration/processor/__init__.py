"""Calibrating a vendor's processor: a chip that sets its own mesh, and shows only its ports.

The calibration corrects for the ports, and measures how far the rest misses the unitary that was
asked for. Start with `procedure`. `chip.processor_model` says how the miss is described, and `miss`
how its size is found.

May import: within calibration, only `chip`, `fitting`, `light`, `measuring`, `mesh` and `record`.
"""
