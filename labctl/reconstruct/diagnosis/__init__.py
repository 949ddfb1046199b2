"""Goodness-of-fit tests, and the search for the fault of the bench that explains a bad fit.

May import: `fitting`, `data`, `estimate`, `result`, `background` and `counts` of `reconstruct`;
`labctl.schedules` and `labctl.physics`.
"""
