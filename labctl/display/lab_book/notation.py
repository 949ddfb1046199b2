"""How a sentence's symbols, numbers and users' texts are written: as plain text, or as LaTeX."""

import re
from collections.abc import Sequence

from labctl.display.lab_book.latex import escaped
from labctl.display.text.columns import column_lines
from labctl.display.text.words import printable
from labctl.display.verdict.quantities import Quantity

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
        return quantity.text(self.formula, self.text)

    def bounds(self, quantity: Quantity) -> str:
        """A quantity's interval or lower bound, rounded outwards. It is empty if there is none."""
        return quantity.bounds_text(self.formula)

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
