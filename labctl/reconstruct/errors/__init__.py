"""The error bars of a result, and what they owe to each cause.

Start at `budget`. A "shift" is the change of an estimate for one standard deviation of one
independent error, so the squares of a cause's shifts add up to its variance. "Replicas" are Monte
Carlo samples that scatter as the estimate would. A complex error bar holds the standard deviations
of the real and the imaginary part, as re + i im. The counts leave a part of the state "open" if
they do not determine it.

May import: within labctl.reconstruct, only `background`, `data`, `estimate`, `fitting` and
`result`.
"""
