"""Matplotlib figures for the reports, the live page and papers. None holds a user's text.

Start with `canvas`. A "drawing" is a function that fills an empty `Figure`: `state` and
`certificate` have those of a result, `counts` those of the raw data, and `chip` those of the chip.
`mesh` draws a layout for them.

May import: within labctl.display, only `text`.
"""
