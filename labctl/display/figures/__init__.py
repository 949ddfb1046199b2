"""Matplotlib figures for the reports, the live page and papers. A user's text stays text.

Start with `canvas`. A "drawing" is a function that fills an empty `Figure`: `state` and
`certificate` have those of a result, `counts` those of the raw data, and `chip` those of the chip.
`mesh` draws a layout for them. `scan` has the curves of a scan.

May import: within labctl.display, only `text`.
"""
