"""The live pages of calibrations: each chip's history, and each calibration's report."""

from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route

from labctl.display.calibrations.describing import METHODS
from labctl.display.calibrations.history import in_time_order
from labctl.display.calibrations.judging import Outcome, error_text
from labctl.display.pages.reports.calibration_view import CalibrationView
from labctl.display.pages.reports.history_view import (
    HISTORY_FIGURE,
    PAGE_SIZE,
    ChipList,
    HistoryView,
    chips_of,
)
from labctl.display.pages.reports.render import render
from labctl.display.pages.serving.figure_server import Figures, FigureServer
from labctl.display.pages.serving.reader import Reader
from labctl.errors import InputError
from labctl.store.calibrations import CalibrationStore

_HELPERS = {"methods": METHODS, "error_text": error_text, "outcome_of": Outcome.of}


class _Pages:
    def __init__(self, reader: Reader) -> None:
        self._reader, self._server = reader, FigureServer()

    def chips(self, request: Request) -> Response:
        """All chips; or the history of the one that is asked for, or of the only one."""
        name, path = request.query_params.get("chip"), self._reader.path
        chips = []
        if path.exists():
            with self._reader.database() as database:
                store = CalibrationStore(database)
                chips = chips_of(store)
                if name is not None or len(chips) == 1:
                    return self._history(store, chips, name, request.query_params.get("page", "1"))
        return _page("calibrations.html", chips=chips, path=path, has_database=path.exists())

    def _history(
        self, store: CalibrationStore, chips: list[ChipList], name: str | None, asked: str
    ) -> Response:
        chip = next((each for each in chips if name in (None, each.name)), None)
        if chip is None:
            raise InputError(f"{self._reader.path} has no calibration of the chip {name}")
        if asked not in map(str, range(1, chip.pages + 1)):
            raise InputError(f"the history of {chip.name} has the pages 1 to {chip.pages} only")
        page = int(asked)
        view = HistoryView(store, chip, len(chip.summaries) - (page - 1) * PAGE_SIZE)
        last, version = view.entries[-1].summary.calibration, self._of_history(view).version
        source = f"/calibrations/{last}/history/{HISTORY_FIGURE}.svg?v={version}"
        values = {"view": view, "source": source, "page": page, "has_others": len(chips) > 1}
        return _page("chip_history.html", **values)

    def report(self, request: Request) -> Response:
        view = self._view(request)
        figures = self._of_report(view)
        sources = {
            name: f"/calibrations/{view.number}/{name}.svg?v={figures.version}"
            for name in figures.panels
        }
        return _page("calibration.html", view=view, sources=sources)

    async def figure(self, request: Request) -> Response:
        return await self._server.respond(request, lambda asked: self._of_report(self._view(asked)))

    async def history_figure(self, request: Request) -> Response:
        """The chip over time, up to the calibration that is asked for."""
        return await self._server.respond(
            request, lambda asked: self._of_history(self._history_up_to(asked))
        )

    def _of_report(self, view: CalibrationView) -> Figures:
        version = self._server.version(view.number, view.calibration.uuid)
        return Figures(view.panels(), view.mark, version)

    def _of_history(self, view: HistoryView) -> Figures:
        """An import of an older calibration can change it, and so the version names them all."""
        listed = [(each.calibration, each.uuid) for each in view.chip.summaries]
        version = self._server.version(view.mark, listed)
        return Figures(view.panels(), view.mark, version)

    def _history_up_to(self, request: Request) -> HistoryView:
        with self._reader.database() as database:
            store = CalibrationStore(database)
            last = store.summary(request.path_params["which"])
            chip = ChipList(last.chip, in_time_order(store.summaries(last.chip)))
            numbers = [each.calibration for each in chip.summaries]
            return HistoryView(store, chip, numbers.index(last.calibration) + 1)

    def _view(self, request: Request) -> CalibrationView:
        with self._reader.database() as database:
            return CalibrationView(CalibrationStore(database), request.path_params["which"])


def _page(template: str, **values: object) -> Response:
    return HTMLResponse(render(template, live=True, **values, **_HELPERS))


def routes(reader: Reader) -> list[Route]:
    """The routes under /calibrations. `which` is a calibration's number or uuid, or "last"."""
    pages = _Pages(reader)
    return [
        Route("/calibrations", pages.chips),
        Route("/calibrations/{which}", pages.report),
        Route("/calibrations/{which}/{name}.svg", pages.figure),
        Route("/calibrations/{which}/history/{name}.svg", pages.history_figure),
    ]
