"""Figures for the reports, the live page and papers. None holds text that a user wrote."""
