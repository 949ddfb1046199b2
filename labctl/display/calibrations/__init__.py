"""Calibrations in words and tables, for the terminal and the pages.

Start with `judging`, the verdict on a calibration, and `describing`, which adds its facts.
`measured_parts` says which stored values were measured, so that no other is shown as one.
`changes` compares two calibrations, and `history` follows a chip over many.

May import: within labctl.display, only `text` and `verdict`.
"""
