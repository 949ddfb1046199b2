"""The live page that compares two runs or analyses, and its figure."""

from urllib.parse import urlencode

from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route

from labctl.display.comparison.sides import parse_side
from labctl.display.pages.browsing.compare_view import CompareView, Side
from labctl.display.pages.browsing.run_links import calibration_links
from labctl.display.pages.reports.render import render
from labctl.display.pages.serving.figure_server import Figures, FigureServer
from labctl.display.pages.serving.reader import Reader, numbered_analysis
from labctl.display.pages.serving.recent import Recent
from labctl.errors import InputError, StoreError
from labctl.store.brief_analyses import analysis_ids
from labctl.store.pooling.stored import newest_own
from labctl.store.runs import RunStore
from labctl.store.up_to_date import is_up_to_date

_SIDES = ("first", "second")
# Enough for two pages that are open at once. A scan's analysis can take megabytes.
_KEPT_SIDES = 4


class _Pages:
    def __init__(self, reader: Reader, figures: FigureServer) -> None:
        self._reader, self._figures = reader, figures
        self._sides: Recent[Side] = Recent(_KEPT_SIDES)

    def comparison(self, request: Request) -> Response:
        given = _given(request)
        view, sources, problem, status = None, {}, "", 200
        # The form stays whatever goes wrong, so that a mistake can be mended in place.
        try:
            view = self._view(request) if all(given.values()) else None
        except (InputError, StoreError) as error:
            problem, status = str(error), 404 if isinstance(error, InputError) else 503
        if view is not None:
            figures = self._figures_of(view)
            exact = dict(zip(_SIDES, (side.address for side in view.sides), strict=True))
            query = urlencode(exact | {"v": figures.version})
            sources = {name: f"/compare/{name}.svg?{query}" for name in figures.panels}
        values = {"given": given, "view": view, "sources": sources, "problem": problem}
        return HTMLResponse(render("compare.html", live=True, **values), status)

    async def figure(self, request: Request) -> Response:
        return await self._figures.respond(request, lambda r: self._figures_of(self._view(r)))

    def _figures_of(self, view: CompareView) -> Figures:
        sides = [(s.run.uuid, s.address, s.result and s.result.fit.chi2) for s in view.sides]
        version = self._figures.version(sides, view.caution())
        return Figures(view.panels(), view.mark, version)

    def _view(self, request: Request) -> CompareView:
        with self._reader.database() as database:
            store = RunStore(database)
            first, second = (self._side(store, which) for which in _given(request).values())
        return CompareView(first, second)

    def _side(self, store: RunStore, which: str) -> Side:
        name, number = parse_side(which)
        run = store.summary(name)
        ids = analysis_ids(store, [run.run])[run.run]
        key = (run.uuid, run.run, run.status, run.completed, number, *ids)
        if (side := self._sides.get(key)) is None:
            stored = store.analyses(run.run)
            result = (
                newest_own(stored) if number is None else numbered_analysis(run, stored, number)
            )
            is_outdated = result is not None and not is_up_to_date(store, run, result)
            side = self._sides.keep(key, Side(run, store.setup(run.run), [], result, is_outdated))
        # Metadata can be changed, and a calibration imported, at any time.
        return side._replace(run=run, calibrations=calibration_links(store.database, side.setup))


def _given(request: Request) -> dict[str, str]:
    return {name: request.query_params.get(name, "").strip() for name in _SIDES}


def routes(reader: Reader, figures: FigureServer) -> list[Route]:
    """The routes under /compare. ?first= and ?second= are each RUN or RUN:ANALYSIS."""
    pages = _Pages(reader, figures)
    return [Route("/compare", pages.comparison), Route("/compare/{name}.svg", pages.figure)]
