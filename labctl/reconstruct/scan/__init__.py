"""The analysis of a scan: a result for each point, curves against the knob, and their fits.

Start with `analysis.analyse_scan`. `series` picks the quantities to follow, `models` has the dips
and fringes, `least_squares` fits one of them, and `fitting` chooses among them.
`phase_fringe` is for a scan of a phase. `common_surplus` joins what the points show of the source.

May import: within labctl.reconstruct, only `analysis`, `background`, `counts`, `curves`, `data`,
`fitting` and `result`.
"""
