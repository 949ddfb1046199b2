"""The steps of a calibration, for any kind of light. `procedure` runs them in order.

May import: within calibration, only `chip`, `fitting`, `measuring` and `record`.
"""
