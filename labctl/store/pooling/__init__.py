"""Which stored counts an analysis takes: one run or several, and all their passes or some.

Start with `analysis.analyse_runs`. `selection` reads a choice of passes and times, and `selecting`
applies it to a run. `repeats` refuses counts that are given twice, `joining` makes one run of those
that are alike, `targets` settles what to compare with, and `agreement` names the passes and runs
that stand out. `stored` finds the way among the analyses of a run. A "pooled" analysis has several
runs. Nothing here reads the database.

May import: within labctl.store, only `catalogue` and `records`.
"""
