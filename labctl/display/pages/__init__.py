"""HTML: the reports and the live page of `labctl watch`, which share their Jinja templates.

Start with `views`: a "view" gives a template the text and figures of one run or calibration.
`room` does that for the control room, the live page's front. `live` is the server, which the
browser polls. `estimates` decides when to compute a live estimate, and `estimating` does it.
A "holder" is the process that has a bench's instruments open.

May import: within labctl.display, only `figures`, `text` and `verdict`.
"""
