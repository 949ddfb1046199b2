"""Drivers of real instruments. None has yet been run against the hardware itself.

May import: within drivers, only `errors`, `interfaces`, `links` and `tags`.
"""
