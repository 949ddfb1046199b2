"""The estimators: each is a function from `Data` and `Options` to an `Estimate`.

Start at `table`, which lists them and picks the default. `linear` is the simplest. The likelihood
that the others maximise is in `fitting`. "Values" are the K expectation values of the schedule's
observables. The "deviance" is -2 log likelihood, measured from a perfect fit. A state is "physical"
if it is positive semidefinite with trace 1.

May import: within labctl.reconstruct, only `counts`, `data`, `diagnosis`, `errors`, `estimate` and
`fitting`.
"""
