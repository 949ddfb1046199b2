"""The heater chip: its model, the compiler from unitaries to heater powers, and its driver.

May import: within calibration, only `mesh`.
"""
