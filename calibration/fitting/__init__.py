"""Fitting a chip's model to readings, and estimating the uncertainty of that model.

`cold_start` makes a first guess, `fit` refines it by least squares, and `search` escapes from local
minima. The kind of light enters only through the abstract classes `Light` and `Misfit`.

May import: within calibration, only `chip`, `measuring`, `mesh` and `record`.
"""
