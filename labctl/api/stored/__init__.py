"""Work on stored runs, calibrations and layouts: list, analyse, compare, report, import, export.

Nothing here opens an instrument. A run's counts never change, and each "analysis" of them is stored
beside them, numbered from 1. Start with `analysing.py`.

May import: within labctl.api, only `shared`.
"""
