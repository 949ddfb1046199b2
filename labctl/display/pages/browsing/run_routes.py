"""The live page of one run, with any of its analyses, and that page's figures."""

from urllib.parse import urlencode

from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route

from labctl.display.pages.browsing.run_links import analysis_links, calibration_links
from labctl.display.pages.browsing.run_search import whole_number
from labctl.display.pages.reports.render import render, template_of
from labctl.display.pages.reports.run_view import RunView
from labctl.display.pages.serving.figure_server import Figures, FigureServer
from labctl.display.pages.serving.reader import Reader
from labctl.errors import InputError
from labctl.store.follower import RunFollower
from labctl.store.runs import RunStore
from labctl.store.sqlite.database import Database


class _Pages:
    def __init__(self, reader: Reader, figures: FigureServer) -> None:
        self._reader, self._figures = reader, figures

    def report(self, request: Request) -> Response:
        analysis = _analysis_of(request)
        with self._reader.database() as database:
            follower = self._follower(database, request)
            view = self._reader.view_of(follower, analysis)
            stored, events = follower.analyses, follower.events
            calibrations = calibration_links(database, view.setup)
        figures = self._figures_of(view, events)
        query = urlencode(({"analysis": analysis} if analysis else {}) | {"v": figures.version})
        page = render(
            template_of(view),
            view=view,
            sources={
                name: f"/runs/{view.summary.run}/{name}.svg?{query}" for name in figures.panels
            },
            analyses=analysis_links(view.summary, stored, events),
            calibrations=calibrations,
            live=True,
        )
        return HTMLResponse(page)

    async def figure(self, request: Request) -> Response:
        return await self._figures.respond(request, self._read_figures)

    def _read_figures(self, request: Request) -> Figures:
        with self._reader.database() as database:
            follower = self._follower(database, request)
            view, events = self._reader.view_of(follower, _analysis_of(request)), follower.events
        return self._figures_of(view, events)

    def _follower(self, database: Database, request: Request) -> RunFollower:
        summary = RunStore(database).summary(request.path_params["which"], counted=False)
        return self._reader.follower(database, summary)

    def _figures_of(self, view: RunView, events: int) -> Figures:
        run, result = view.summary, view.result
        counts = run.uuid, run.status, run.completed, run.total, events
        estimate = result and (result.analysis, result.events, result.fit.chi2)
        return Figures(view.panels(), view.mark, self._figures.version(counts, estimate, view.mark))


def _analysis_of(request: Request) -> int | None:
    if not (text := request.query_params.get("analysis")):
        return None
    if (number := whole_number(text)) is None:
        raise InputError(f"{text!r:.60} names no analysis: give its number, from 1.")
    return number


def routes(reader: Reader, figures: FigureServer) -> list[Route]:
    """The routes of one run. `which` is its number or "last", and ?analysis= picks an analysis."""
    pages = _Pages(reader, figures)
    return [Route("/runs/{which}", pages.report), Route("/runs/{which}/{name}.svg", pages.figure)]
