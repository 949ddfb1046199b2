"""The two kinds of light that can calibrate a chip: a laser, and the photon source.

Each has a `Light`, which takes readings, and a `Misfit`, which compares them with a model.

May import: within calibration, only `chip`, `fitting`, `measuring` and `mesh`.
"""
