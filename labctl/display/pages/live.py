"""The live page's server. It only reads the database, and opens no instrument."""

import threading
import time
from collections.abc import Callable
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import urlsplit

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from labctl.display.calibration_text import calibration_rows
from labctl.display.figures.canvas import draw, encode
from labctl.display.pages.render import View, render, template_of
from labctl.display.pages.views import CalibrationView, RunView, current_analysis, fresh_estimate
from labctl.errors import InputError, StoreError
from labctl.reconstruct import Result
from labctl.store.calibrations import CalibrationStore
from labctl.store.catalogue import summaries
from labctl.store.database import Database
from labctl.store.records import Run
from labctl.store.runs import RunStore

_LIVE_SAMPLES = 100
_PATIENCE_S = 0.3
_REMEMBERED = 16
_WORKING = "The estimate is being computed."


class _Estimates:
    """Estimates of runs that have no stored one, made in the background and never stored."""

    def __init__(self) -> None:
        self._found: dict[str, tuple[int, Result | str]] = {}
        self._busy = threading.Lock()

    def latest(self, run: Run) -> Result | str:
        key, done = run.summary.uuid, threading.Event()
        if self._found.get(key, (-1, ""))[0] != run.events and self._busy.acquire(blocking=False):
            threading.Thread(target=self._compute, args=(run, done), daemon=True).start()
            done.wait(_PATIENCE_S)
        return self._found.get(key, (0, _WORKING))[1]

    def _compute(self, run: Run, done: threading.Event) -> None:
        started = time.monotonic()
        try:
            kept = dict(list(self._found.items())[-_REMEMBERED:])
            self._found = kept | {
                run.summary.uuid: (run.events, fresh_estimate(run, _LIVE_SAMPLES))
            }
            done.set()
            # At most half a core goes to this, on a computer that may be running the bench.
            time.sleep(time.monotonic() - started)
        finally:
            self._busy.release()


class _Site:
    def __init__(self, path: Path) -> None:
        self._path, self._estimates = path, _Estimates()

    def home(self, request: Request) -> Response:
        if self._path.exists():
            with Database(self._path, read_only=True) as database:
                found = summaries(database)
            if found:
                running = [run for run in found if run.status == "running"]
                return self._page(self._view("runs", str((running or found)[-1].run)), "runs")
        return self.runs(request)

    def runs(self, _: Request) -> Response:
        found, stored = [], []
        if self._path.exists():
            with Database(self._path, read_only=True) as database:
                found = summaries(database)
                stored = CalibrationStore(database).summaries()
        header, rows = calibration_rows(stored[::-1])
        values = {"runs": found[::-1], "header": header, "rows": rows, "path": self._path}
        return HTMLResponse(render("lists.html", live=True, **values))

    def one(self, kind: str) -> Callable[[Request], Response]:
        return lambda request: self._page(self._view(kind, request.path_params["which"]), kind)

    def figure(self, kind: str) -> Callable[[Request], Response]:
        def respond(request: Request) -> Response:
            view = self._view(kind, request.path_params["which"])
            if (panel := view.panels().get(request.path_params["name"])) is None:
                raise InputError("there is no such figure")
            return Response(
                encode(draw(panel.drawing, view.mark), "svg"), media_type="image/svg+xml"
            )

        return respond

    def _view(self, kind: str, which: str) -> View:
        with Database(self._path, read_only=True) as database:
            if kind == "calibrations":
                return CalibrationView(CalibrationStore(database), which)
            run = RunStore(database).load(which)
            stored = current_analysis(run, RunStore(database).analyses(run.summary.run))
        return RunView(run, stored or self._estimates.latest(run))

    def _page(self, view: View, kind: str) -> Response:
        if isinstance(view, RunView):
            result = view.result
            made = f"{result.analysis}-{result.events}" if result else ""
            number, version = view.summary.run, f"{view.summary.completed}-{made}"
        else:
            number, version = view.number, view.calibration.uuid
        sources = {name: f"/{kind}/{number}/{name}.svg?v={version}" for name in view.panels()}
        return HTMLResponse(render(template_of(view), view=view, sources=sources, live=True))


def _problem(_: Request, error: Exception) -> Response:
    page = render("problem.html", message=str(error), live=True)
    return HTMLResponse(page, 404 if isinstance(error, InputError) else 503)


def _is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ip_address(host or "").is_loopback
    except ValueError:
        return False


class _LoopbackNamesOnly:
    """Keeps out a web site that has pointed a name of its own at loopback."""

    def __init__(self, app: ASGIApp, own_name: str) -> None:
        self._app, self._own_name = app, own_name.lower()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            asked = urlsplit("//" + dict(scope["headers"]).get(b"host", b"").decode()).hostname
        except ValueError:
            asked = None
        is_known = asked == self._own_name or _is_loopback(asked)
        respond = self._app if is_known else PlainTextResponse("Invalid host header", 400)
        await respond(scope, receive, send)


def application(path: Path, host: str, address: str) -> Starlette:
    """The site for one database, served on the `address` of `host`.

    On loopback it answers only to loopback's names.
    """
    site = _Site(path)
    routes = [Route("/", site.home), Route("/runs", site.runs)]
    for kind in ("runs", "calibrations"):
        routes.append(Route(f"/{kind}/{{which}}", site.one(kind)))
        routes.append(Route(f"/{kind}/{{which}}/{{name}}.svg", site.figure(kind)))
    return Starlette(
        routes=routes,
        middleware=[Middleware(_LoopbackNamesOnly, own_name=host)] if _is_loopback(address) else [],
        exception_handlers={InputError: _problem, StoreError: _problem},
    )
