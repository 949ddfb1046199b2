"""The analysis of a scan: a result for each point, curves against the knob, and their fits.

Start with `analysis.analyse_scan`. `common_surplus` joins what the points show of the source, and
`verdict` their fits and warnings. `series` picks the quantities to follow. `models` has the dips
and fringes, `least_squares` fits one of them, and `fitting` chooses among them, or leaves that to
`phase_fringe`.

May import: within labctl.reconstruct, only `analysis`, `background`, `curves`, `data`, `fitting`
and `result`.
"""
