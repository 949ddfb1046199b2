"""What the export of a run holds in each format but the archive, and what it loses.

Start with `contents.contents_of`, which picks among `plain`, `scan` and `script`. `losses` names
what an import of the file would lack.

May import: within labctl.api.stored, nothing.
"""
