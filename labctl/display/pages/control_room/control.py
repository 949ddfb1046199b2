"""The page's buttons. A request must be a POST from the page itself, and carry the token."""

import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from drivers import BenchError, ConfigError
from labctl.command_start import command_given_at
from labctl.display.pages.control_room.room import queue_version
from labctl.errors import InputError, StoreError
from labctl.status.account import Account
from labctl.store.queue import QueueEntry

TOKEN_HEADER = "x-labctl-token"
CLICKED_HEADER = "x-labctl-clicked-at"
_QUEUE_ACTIONS = ("add", "calibrate", "remove", "starter")


class Desk(Protocol):
    """What the buttons can read from and do to one `bench`."""

    bench: str

    def account(self) -> Account:
        """The bench's present state, with its chip's calibration."""

    def bench_state(self) -> Account:
        """`account` without the calibration, so that it needs no database."""

    def entries(self) -> list[QueueEntry]:
        """The queue's entries."""

    def files(self) -> list[str]:
        """The experiment files that may be queued."""

    def actions(self) -> dict[str, Callable[[str], str]]:
        """The actions by name. Each takes the request's `value`, and returns a message."""


class Control:
    """The routes that act on a bench."""

    def __init__(self, desk: Desk) -> None:
        self.desk, self.token = desk, secrets.token_urlsafe(24)

    def route(self) -> Route:
        """POST /control/ACTION?value=...

        The JSON answer has a `message`, and may have the version of the `bench` or `queue` that the
        message is about. The page clears the message once that version changes.
        """
        return Route("/control/{action}", self._respond, methods=["POST"])

    def has_token(self, request: Request) -> bool:
        """Whether the request carries this server's token."""
        given = request.headers.get(TOKEN_HEADER, "")
        return secrets.compare_digest(given.encode(), self.token.encode())

    def _respond(self, request: Request) -> Response:
        headers, name = request.headers, request.path_params["action"]
        if headers.get("origin") != f"http://{headers.get('host')}":
            return _answer("This request did not come from labctl's own page.", 403)
        if not self.has_token(request):
            return _answer("Open the address with the token that labctl watch printed.", 403)
        if (action := self.desk.actions().get(name)) is None:
            return _answer("There is no such action.", 404)
        try:
            with command_given_at(_clicked_at(request)):
                message, status = action(request.query_params.get("value", "")), 200
        except (InputError, ConfigError) as error:
            message, status = str(error), 400
        except (BenchError, StoreError, OSError) as error:
            message, status = str(error), 503
        if name not in _QUEUE_ACTIONS:
            return _answer(message, status, bench=self.desk.bench_state().version)
        if status == 200:
            with suppress(InputError, StoreError):
                return _answer(message, status, queue=queue_version(self.desk.entries()))
        return _answer(message, status)


def _clicked_at(request: Request) -> float:
    """The time of the click by the browser's clock, or the present if that is not plausible.

    A request may wait on a frozen server, and a `labctl safe` in that time must still cancel it.
    """
    now = time.time()
    with suppress(ValueError):
        if 0 < (clicked_at := float(request.headers.get(CLICKED_HEADER, ""))) < now:
            return clicked_at
    return now


def _answer(message: str, status: int, **versions: str) -> Response:
    return JSONResponse({"message": message.encode(errors="replace").decode(), **versions}, status)
