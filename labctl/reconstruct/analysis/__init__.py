"""A whole analysis: run an estimator, add its errors, judge its fit, and build the `Result`.

Start at `state.reconstruct`. `run.analyse_run` calls it; or `patterns` for the unitaries schedule,
which reconstructs no state; or `open_settings` for the custom schedule. `findings` is the step from
an estimate to its figures, which pooling shares. The other modules each supply a part of the
result's fields, notes or warnings.

May import: within labctl.reconstruct, only `background`, `certificate`, `counts`, `curves`, `data`,
`diagnosis`, `errors`, `estimate`, `estimators`, `fitting` and `result`.
"""
