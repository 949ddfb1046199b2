"""The analysis of a scan: a result for each point, curves against the knob, and their fits.

Start with `analysis.analyse_scan`. `series` picks the quantities to follow, `models` has the dips
and fringes, `least_squares` fits one of them, and `fitting` chooses among them.

May import: within labctl.reconstruct, only `analysis`, `curves`, `data`, `errors`, `fitting` and
`result`.
"""
