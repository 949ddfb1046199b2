"""What the live pages keep from one poll to the next: their reader, estimates and figures.

Start with `reader`, their way to the database. `estimates` decides when to compute a live estimate,
and `estimating` does it. `figure_server` draws each figure once.

May import: within labctl.display.pages, only `reports`.
"""
