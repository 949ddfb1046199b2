"""Estimates of the background: accepted events that do not come from the state.

They come from accidental coincidences, detector crosstalk and surplus photons. Each is estimated
from the run's own events with N - 1 and N + 1 clicks, so no state has to be fitted first.

May import: within labctl.reconstruct, only `counts`.
"""
