"""The verdict on a result: the first thing that a user reads of it, wherever it is shown."""

from dataclasses import dataclass

from labctl.display.text.certificate import entanglement_sentence
from labctl.display.text.determined import UNDETERMINED
from labctl.display.text.result import precision_text
from labctl.display.verdict.limits import Limit, limits_of
from labctl.display.verdict.quantities import Quantity, figure_to_quote
from labctl.display.verdict.target import target_text
from labctl.display.verdict.trust import Trust, trust_in
from labctl.reconstruct import Result
from labctl.store.catalogue import RunSummary


@dataclass(frozen=True)
class Verdict:
    """The one figure to quote from a result, with all that a reader must know of it.

    Attributes:
        quote: None if the result has no single figure, as for a scan without a fitted curve.
        target: What the figure is compared with. It is empty if there is nothing.
        entanglement, precision: The answers to what the experiment asked for, if it did.
        limits: What limits the figure. A bad result has none, since its warnings come first.
    """

    quote: Quantity | None
    target: str
    entanglement: str
    precision: str
    trust: Trust
    limits: list[Limit]

    @property
    def name(self) -> str:
        """As in "state fidelity"."""
        return self.quote.label if self.quote else "no single figure"

    @property
    def figure(self) -> str:
        """As in "0.9466 +- 0.0048", or "undetermined"."""
        return self.quote.text() if self.quote else ""

    @property
    def interval(self) -> str:
        """As in "95 % interval 0.9722 to 0.9872", or "at least 0.9385 at 95 %"."""
        # The errors of a bad fit imply no confidence.
        if self.quote is None or self.trust.level == "bad":
            return ""
        return self.quote.bounds_text() or self.quote.gaussian_interval_text()

    def brief(self) -> str:
        """The figure in one short line, with its interval only where it has no +-."""
        text = f"{self.name} {self.figure}".strip()
        if self.figure == UNDETERMINED or "+-" in self.figure or not self.interval:
            return text
        return f"{text} ({self.interval})"

    def line(self) -> str:
        """`brief`, and the mark of a result that is not simply good."""
        return "; ".join(filter(None, [self.brief(), self.trust.mark]))


def verdict_of(result: Result, run: RunSummary | None = None) -> Verdict:
    """The verdict on `result`. Give its `run` if that may be unfinished, or the result unstored."""
    quote, trust = figure_to_quote(result), trust_in(result, run)
    is_bad = trust.level == "bad"
    return Verdict(
        quote=quote,
        target=target_text(result, quote),
        entanglement="" if is_bad else entanglement_sentence(result.entanglement),
        precision=precision_text(result),
        trust=trust,
        limits=[] if is_bad else limits_of(result, quote),
    )
