"""A run's raw events, sorted into the arrays that the fits use, and the bench's known errors.

May import: `labctl.physics`, and nothing else of `reconstruct`.
"""
