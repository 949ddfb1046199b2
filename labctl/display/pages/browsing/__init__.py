"""The live pages of what is stored: the list of runs, a run, a comparison, and calibrations.

Start with `list_routes`. Each `*_routes` module serves one of those families of pages.

May import: within labctl.display.pages, only `reports` and `serving`.
"""
