"""Several sets of counts of one state: whether they agree, and one result from them all.

A "unit" is one such set: a pass, a run, or a group of runs that were fitted as one. Units with the
same settings and detectors are compared count by count: `counts` has their table, and `outliers`
names those that stand out. Others are fitted apart: `differences` compares their estimates,
`averaging` combines those, and `groups` makes the result. Start with `outliers` or `groups`.

May import: within labctl.reconstruct, only `analysis`, `certificate`, `counts`, `data`, `errors`,
`estimate`, `estimators`, `fitting` and `result`.
"""
