"""Serial and VISA connections, which carry bytes to and from an instrument.

May import: within drivers, only `errors` and `interfaces`.
"""
