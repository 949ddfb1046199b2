"""Results as they go into a lab book or a paper: a table over runs, and a methods paragraph.

Start with `rows` and `overview`, which make the table of what `verdict.quantities` says may be
quoted. `methods` makes the paragraph from the `_sentences` modules, in a `notation` that is plain
text or LaTeX.

May import: within labctl.display, only `text` and `verdict`.
"""
