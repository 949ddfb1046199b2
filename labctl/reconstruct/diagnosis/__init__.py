"""Goodness-of-fit tests, and the search for the fault of the bench that explains a bad fit.

May import: within labctl.reconstruct, only `background`, `counts`, `data`, `estimate`, `fitting`
and `result`.
"""
