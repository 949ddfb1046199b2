"""Driving a bench through a schedule."""
