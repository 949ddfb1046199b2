"""The live pages of calibrations: their list, and each one's report with its figures."""

from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route

from labctl.display.figures.canvas import draw, encode
from labctl.display.pages.calibration_view import CalibrationView
from labctl.display.pages.reader import Reader
from labctl.display.pages.render import render
from labctl.display.text.calibration import calibration_rows
from labctl.errors import InputError
from labctl.store.calibrations import CalibrationStore


class _Pages:
    def __init__(self, reader: Reader) -> None:
        self._reader = reader

    def chips(self, _: Request) -> Response:
        stored = []
        if self._reader.path.exists():
            with self._reader.database() as database:
                stored = CalibrationStore(database).summaries()
        header, rows = calibration_rows(stored[::-1])
        return HTMLResponse(render("calibrations.html", header=header, rows=rows, live=True))

    def report(self, request: Request) -> Response:
        view = self._view(request)
        sources = {
            name: f"/calibrations/{view.number}/{name}.svg?v={view.calibration.uuid}"
            for name in view.panels()
        }
        return HTMLResponse(render("calibration.html", view=view, sources=sources, live=True))

    def figure(self, request: Request) -> Response:
        view = self._view(request)
        if (panel := view.panels().get(request.path_params["name"])) is None:
            raise InputError("there is no such figure")
        return Response(encode(draw(panel.drawing, view.mark), "svg"), media_type="image/svg+xml")

    def _view(self, request: Request) -> CalibrationView:
        with self._reader.database() as database:
            return CalibrationView(CalibrationStore(database), request.path_params["which"])


def routes(reader: Reader) -> list[Route]:
    """The routes under /calibrations. `which` is a calibration's number or uuid, or "last"."""
    pages = _Pages(reader)
    return [
        Route("/calibrations", pages.chips),
        Route("/calibrations/{which}", pages.report),
        Route("/calibrations/{which}/{name}.svg", pages.figure),
    ]
