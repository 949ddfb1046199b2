"""Forecasts of the precision that a run will reach, and of the events that it will need.

A forecast runs the real analysis on the expected counts, which have no noise (an Asimov data set).
Start at `expected.Forecast`. `clicks` gives the expected counts on a calibrated bench, and
`certificate` forecasts the certify schedule. The "floor" is the error that is left after endless
counting, from the errors of the bench.

May import: within labctl.reconstruct, only `analysis`, `background`, `certificate`, `counts`,
`data`, `errors`, `estimate`, `estimators` and `result`.
"""
