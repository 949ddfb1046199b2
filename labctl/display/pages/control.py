"""The page's buttons. A request must be a POST from the page itself, and bear the token."""

import secrets
from collections.abc import Callable
from typing import Protocol

from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from drivers import BenchError, ConfigError
from labctl.errors import InputError, StoreError

TOKEN_HEADER = "x-labctl-token"


class Desk(Protocol):
    """What the buttons do to one `bench`."""

    bench: str

    def files(self) -> list[str]:
        """The experiment files that may be queued."""

    def actions(self) -> dict[str, Callable[[str], str]]:
        """By name. Each takes the request's `value`, and returns a sentence for the user."""


class Control:
    """The routes that act on a bench."""

    def __init__(self, desk: Desk) -> None:
        self.desk, self.token = desk, secrets.token_urlsafe(24)

    def route(self) -> Route:
        """POST /control/ACTION?value=..."""
        return Route("/control/{action}", self._respond, methods=["POST"])

    def _respond(self, request: Request) -> Response:
        headers = request.headers
        if headers.get("origin") != f"http://{headers.get('host')}":
            return _answer("This request did not come from labctl's own page.", 403)
        if not secrets.compare_digest(headers.get(TOKEN_HEADER, "").encode(), self.token.encode()):
            return _answer("Open the address with the token that labctl watch printed.", 403)
        if (action := self.desk.actions().get(request.path_params["action"])) is None:
            return _answer("There is no such action.", 404)
        try:
            return _answer(action(request.query_params.get("value", "")), 200)
        except (InputError, ConfigError) as error:
            return _answer(str(error), 400)
        except (BenchError, StoreError, OSError) as error:
            return _answer(str(error), 503)


def _answer(message: str, status: int) -> Response:
    return JSONResponse({"message": message.encode(errors="replace").decode()}, status)
