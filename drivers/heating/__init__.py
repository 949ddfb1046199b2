"""Protection of the chip's heaters: limits, ramps, read-back checks and the ramp to zero.

Every drive reaches a `HeaterSource` through `bank.HeaterBank`. A "drive" is the quantity that is
set (V or mA), and the "response" is the other one, which follows from the heater's resistance.

May import: within drivers, only `errors` and `interfaces`.
"""
