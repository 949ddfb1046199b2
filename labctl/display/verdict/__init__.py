"""What to quote from a result, whether it can be trusted, and what limits it.

Start with `judging.verdict_of`. The terminal, the pages, the figures, the lists and the exports all
take their first words from that one `Verdict`. `quantities` lists all the numbers that may be
quoted, in order. `target`, `trust` and `limits` give the verdict's parts, and `printing` prints it.

May import: within labctl.display, only `text`.
"""
