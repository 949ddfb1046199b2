"""Monte-Carlo studies with the product's own schedules, mesh, simulator and estimators.

May import: within sim_backend, only `chip` and `source`.
"""
