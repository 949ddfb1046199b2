"""How a sentence's symbols, numbers and users' texts are written: as plain text, or as LaTeX."""

import re
from collections.abc import Sequence

from labctl.display.lab_book.latex import escaped
from labctl.display.lab_book.quantities import Quantity
from labctl.display.text import rounding
from labctl.display.text.columns import column_lines
from labctl.display.text.determined import UNDETERMINED
from labctl.display.text.words import printable

# The symbols within labctl's own labels and warnings.
_SYMBOLS = re.compile(r"(rho_HW|\bg2\b|\|[0-9,]+>|<[A-Za-z0-9(),]+>)", re.ASCII)
# From a plain formula to LaTeX, in this order.
_MATH = (
    (r"\|([0-9,]+)>", r"|\1\\rangle"),
    (r"<([A-Za-z0-9(),]+)>", r"\\langle \1\\rangle"),
    (r"\+-", r"\\pm"),
    (r"e\+?(-?)0*([0-9]+)", r"\\times 10^{\1\2}"),
    (r" %", r"\\,\\%"),
    (r"rho_HW", r"\\rho_{\\mathrm{HW}}"),
    (r"\bg2\b", r"g^{(2)}"),
    (r"chi-squared", r"\\chi^2"),
)


class Plain:
    """Plain text. All but a sentence's own words, which LaTeX can take, goes through here."""

    def text(self, text: str) -> str:
        """A text that a user has chosen."""
        return printable(" ".join(text.split()))

    def formula(self, formula: str) -> str:
        """One of labctl's own, such as "p = 1.2e-05", "rho_HW" or "95 %"."""
        return formula.replace("+-", "±")

    def strong(self, sentence: str) -> str:
        """A sentence that must not be overlooked."""
        return sentence

    def table(self, caption: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
        """A table of cells that are already in this notation."""
        return "\n".join([caption, "", *column_lines(header, rows)])

    def words(self, text: str) -> str:
        """One of labctl's own labels or warnings, which may hold symbols."""
        parts = _SYMBOLS.split(text)
        parts[1::2] = map(self.formula, parts[1::2])
        parts[::2] = map(self._between_symbols, parts[::2])
        return "".join(parts)

    def _between_symbols(self, text: str) -> str:
        return printable(text)

    def value(self, quantity: Quantity) -> str:
        """A value with its unit, and with its error unless the interval must stand for that."""
        if (value := quantity.value) is None:
            return UNDETERMINED
        if _is_lopsided(quantity):
            number = rounding.nearest(value, _last_place(quantity))
        else:
            number = rounding.plus_minus(value, quantity.std)
        if not quantity.unit:
            return self.formula(number)
        grouped = f"({number})" if "+-" in number and not number.startswith("(") else number
        return f"{self.formula(grouped)} {self.text(quantity.unit)}"

    def bounds(self, quantity: Quantity) -> str:
        """A quantity's interval or lower bound, rounded outwards. It is empty if there is none."""
        if quantity.value is None:
            return ""
        place, sure = _last_place(quantity), self.formula(f"{100 * quantity.confidence:g} %")
        if quantity.interval is not None:
            low = self.formula(rounding.down(quantity.interval[0], place))
            high = self.formula(rounding.up(quantity.interval[1], place))
            return f"{sure} interval {low} to {high}"
        if quantity.lower is not None:
            return f"at least {self.formula(rounding.down(quantity.lower, place))} at {sure}"
        return ""

    def in_full(self, quantity: Quantity) -> str:
        """The `value`, with the `bounds` in brackets."""
        value, bounds = self.value(quantity), self.bounds(quantity)
        return f"{value} ({bounds})" if bounds else value


class Latex(Plain):
    """LaTeX that needs no package."""

    def text(self, text: str) -> str:
        return escaped(text)

    def formula(self, formula: str) -> str:
        for plain, latex in _MATH:
            formula = re.sub(plain, latex, formula)
        return f"${formula}$"

    def strong(self, sentence: str) -> str:
        return f"\\textbf{{{sentence}}}"

    def table(self, caption: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
        first, *others = (" & ".join(row) + r" \\" for row in (header, *rows))
        start = [r"\begin{table}", r"\centering", f"\\caption{{{caption}}}", r"\smallskip"]
        body = [r"\hline", first, r"\hline", *others, r"\hline"]
        tabular = [f"\\begin{{tabular}}{{{'l' * len(header)}}}", *body, r"\end{tabular}"]
        return "\n".join([*start, *tabular, r"\end{table}"])

    def _between_symbols(self, text: str) -> str:
        return escaped(text)


def _is_lopsided(quantity: Quantity) -> bool:
    value, std, interval = quantity.value, quantity.std, quantity.interval
    if value is None or std is None or interval is None:
        return False
    return not rounding.is_symmetric(value, std, interval)


def _last_place(quantity: Quantity) -> int:
    """A 95 % interval is about four standard deviations wide."""
    error = quantity.std
    if quantity.interval is not None and _is_lopsided(quantity):
        error = (quantity.interval[1] - quantity.interval[0]) / 4
    return rounding.last_place(quantity.value or 0.0, error)


def counted(number: int, noun: str) -> str:
    """As in "1 pass" and "2,000 events"."""
    ending = "" if number == 1 else "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}{ending}"


def listed(items: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
