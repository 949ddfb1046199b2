"""The report of one run or calibration, as a file or as a live page.

Start with `run_view`. A "view" gives a template its text and figures, and `render` fills the
template with them.

May import: nothing else within labctl.display.pages.
"""
