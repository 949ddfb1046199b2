"""A run's raw events, sorted into the arrays that the fits use, and the bench's known errors.

May import: nothing else within labctl.reconstruct.
"""
