"""The live page's server. It only reads the database, and opens no instrument."""

from ipaddress import ip_address
from pathlib import Path
from urllib.parse import urlsplit

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from labctl.display.pages.browsing import (
    calibration_routes,
    compare_routes,
    list_routes,
    run_routes,
)
from labctl.display.pages.control_room.control import Control
from labctl.display.pages.control_room.room import Room, sparkline
from labctl.display.pages.reports.render import render
from labctl.display.pages.serving.figure_server import FigureServer
from labctl.display.pages.serving.reader import Reader
from labctl.display.text.alignment import ROUTES, visibility_text
from labctl.errors import InputError, StoreError
from labctl.status.account import Account, account_for_database
from labctl.status.holders import live_holders
from labctl.store.catalogue import current_run
from labctl.store.queue import QueueStore

# Finished queue entries that stay listed: enough to see the last few, while fitting one screen.
_FINISHED_ENTRIES = 5
# Against clickjacking: another site must not lay its own page over the buttons.
_NO_FRAMING = {"X-Frame-Options": "DENY"}


class _Site:
    def __init__(self, path: Path, control: Control | None) -> None:
        self._path, self.reader = path, Reader(path)
        self._control = control

    def home(self, request: Request) -> Response:
        run, queue, problem = None, [], None
        # The bench and its buttons are shown even if the database cannot be read.
        try:
            if self._path.exists():
                with self.reader.database() as database:
                    queue = QueueStore(database).recent(_FINISHED_ENTRIES)
                    summary = current_run(database)
                    run = self.reader.view(database, summary) if summary else None
        except (InputError, StoreError) as error:
            problem = str(error)
        workers = [h for h in live_holders() if h.is_queue and h.database == str(self._path)]
        # The bench's state is read last, so that a slow database does not make it stale.
        return self._room(request, "room.html", Room(self._account(), queue, run, workers), problem)

    def align(self, request: Request) -> Response:
        return self._room(request, "align.html", Room(self._account()), None)

    def _account(self) -> Account:
        return self._control.desk.account() if self._control else account_for_database(self._path)

    def _room(self, request: Request, template: str, room: Room, problem: str | None) -> Response:
        control = self._control
        values = {
            "room": room,
            "problem": problem,
            "files": control.desk.files() if control else None,
            "has_token": control is not None and control.has_token(request),
        }
        helpers = {"sparkline": sparkline, "routes": ROUTES, "visibility_text": visibility_text}
        page = render(template, live=True, **values, **helpers)
        return HTMLResponse(page, headers=_NO_FRAMING)


def _problem(_: Request, error: Exception) -> Response:
    page = render("problem.html", message=str(error), live=True)
    return HTMLResponse(page, 404 if isinstance(error, InputError) else 503)


def is_loopback(host: str | None) -> bool:
    """Whether that name or address can only mean this computer."""
    try:
        return host == "localhost" or ip_address(host or "").is_loopback
    except ValueError:
        return False


class _LoopbackNamesOnly:
    """Blocks DNS rebinding, in which a web site points a name of its own at loopback."""

    def __init__(self, app: ASGIApp, own_name: str) -> None:
        self._app, self._own_name = app, own_name.lower()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            asked = urlsplit("//" + dict(scope["headers"]).get(b"host", b"").decode()).hostname
        except ValueError:
            asked = None
        is_known = asked == self._own_name or is_loopback(asked)
        respond = self._app if is_known else PlainTextResponse("Invalid host header", 400)
        await respond(scope, receive, send)


def application(path: Path, host: str, address: str, control: Control | None = None) -> Starlette:
    """The web application. On loopback it answers only to loopback's names.

    Args:
        path: The database.
        host, address: The host as the user gave it, and the IP address that the server is bound to.
        control: The buttons' routes. Without it, no route changes anything.
    """
    site = _Site(path, control)
    reader, figures = site.reader, FigureServer()
    routes = [
        Route("/", site.home),
        Route("/align", site.align),
        *list_routes.routes(reader),
        *run_routes.routes(reader, figures),
        *compare_routes.routes(reader, figures),
        *calibration_routes.routes(reader),
    ]
    if control is not None:
        routes.append(control.route())
    return Starlette(
        routes=routes,
        middleware=[Middleware(_LoopbackNamesOnly, own_name=host)] if is_loopback(address) else [],
        exception_handlers={InputError: _problem, StoreError: _problem},
    )
