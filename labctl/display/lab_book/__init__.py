"""Results as they go into a lab book or a paper: a table over runs, and a methods paragraph.

Start with `quantities`, which says what may be quoted of a result. `rows` and `overview` make the
table of those. `methods` makes the paragraph from the `_sentences` modules, in a `notation` that is
plain text or LaTeX.

May import: within labctl.display, only `text`.
"""
