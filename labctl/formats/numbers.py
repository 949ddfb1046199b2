"""Numbers as spreadsheets in any locale write them."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# The pattern of a number, for each decimal mark. The other mark may group thousands.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}([{group} '\u2019]\d{{3}})+)([{mark}]\d*)?([eE][+-]?\d{{1,3}})?"
    )
    for mark, group in (".,", ",.")
}


class Number(str):
    """A workbook's numeric cell, as Python writes it. Its decimal mark is not in doubt."""


def plain(cell: str) -> str:
    """`cell` with full-width digits and typographic minus signs made ASCII."""
    if cell.isascii():
        return cell
    narrow = (unicodedata.normalize("NFKC", c) if c >= "\uff01" else c for c in cell)
    return "".join(narrow).replace("−", "-")


def is_ambiguous(cell: str) -> bool:
    """Whether the mark could be a decimal or a thousands mark, as in 1.200."""
    return _AMBIGUOUS.fullmatch(cell) is not None


def parse(cell: str, mark: str) -> Decimal | None:
    """The value of `cell` with that decimal mark, or None if it is no number."""
    if len(cell) > 60 or not _NUMBER[mark].fullmatch(cell) or not re.match(r"[+-]?[.,]?\d", cell):
        return None
    return Decimal(re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(",", "."))


def decimal_marks_in(cells: Iterable[str]) -> set[str]:
    """The decimal marks that the cells reveal: a cell reveals one if it parses with no other."""
    shown = set()
    for cell in cells:
        if ("." in cell or "," in cell) and not isinstance(cell, Number):
            fits = [mark for mark in ".," if parse(cell, mark) is not None]
            if len(fits) == 1:
                shown.add(fits[0])
    return shown
