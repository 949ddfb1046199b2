"""Matplotlib figures for the reports, the live page and papers. A user's text stays text.

Start with `canvas`. A "drawing" is a function that fills an empty `Figure`. `state`, `certificate`,
`patterns` and `scan` have those of a result, `compared` that of two, and `counts` and `passes`
those of the raw data. `chip` and `history` have those of calibrations, on layouts from `mesh`.

May import: within labctl.display, only `calibrations` and `text`.
"""
