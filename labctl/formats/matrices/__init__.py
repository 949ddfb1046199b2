"""Reading a unitary matrix in whichever layout another program has saved it.

`reader` opens the file, `cells` cuts text into cells, and `grid` finds the matrix in those cells.

May import: within labctl.formats, only `arrays`, `numbers`, `text` and `workbook`.
"""
