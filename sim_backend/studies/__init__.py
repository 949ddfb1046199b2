"""Monte-Carlo studies with the product's own schedules, mesh, simulator and estimators.

May import: sim_backend's presets, detectors, chip and source; labctl, calibration, drivers.
"""
