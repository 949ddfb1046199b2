"""Filling the templates. Every value is escaped, so users' text stays text."""

import base64
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from labctl.display.figures.canvas import draw, encode
from labctl.display.pages.reports.calibration_view import CalibrationView
from labctl.display.pages.reports.run_view import RunView
from labctl.display.pages.reports.scan_view import ScanView
from labctl.display.pages.reports.typesetting import typeset, unbroken
from labctl.display.text.words import duration, local_and_utc, rate

View = RunView | CalibrationView


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("labctl.display.pages"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"duration": duration, "rate": rate, "when": local_and_utc}
    templates.filters |= {"typeset": typeset, "unbroken": unbroken}
    return templates


def render(template: str, **values: object) -> str:
    """The HTML of `template`, filled with `values`."""
    return _templates().get_template(template).render(values)


def template_of(view: View) -> str:
    """The name of the template that shows `view`."""
    if isinstance(view, ScanView):
        return "scan.html"
    return "run.html" if isinstance(view, RunView) else "calibration.html"


def draw_all(view: View) -> dict[str, Figure]:
    """Every figure of `view`, by name."""
    return {name: draw(panel.drawing, view.mark) for name, panel in view.panels().items()}


def report_html(view: View, figures: dict[str, Figure]) -> str:
    """A self-contained report, with its figures embedded as SVG."""
    sources = {
        name: "data:image/svg+xml;base64," + base64.b64encode(encode(figure, "svg")).decode()
        for name, figure in figures.items()
    }
    return render(template_of(view), view=view, sources=sources, live=False)
