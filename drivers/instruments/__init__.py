"""Drivers of real instruments. None has yet been run against the hardware itself."""
