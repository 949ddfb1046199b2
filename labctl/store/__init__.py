"""Runs in SQLite. Raw counts are only ever added; analyses are added beside them."""
