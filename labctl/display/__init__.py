"""Showing runs and results. Nothing here opens an instrument."""
