"""Serving figures as SVG. Each is drawn once, and then kept by the server and by the browser."""

import asyncio
import hashlib
import secrets
from collections.abc import Callable
from typing import NamedTuple

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import Response

from labctl.display.figures.canvas import Panel, draw, encode
from labctl.display.pages.serving.recent import Recent
from labctl.errors import InputError

# The figures of about ten runs. One takes from 20 kB to a few MB.
_KEPT_FIGURES = 80
_KEEP, _DO_NOT_KEEP = "private, max-age=86400, immutable", "no-store"


class Figures(NamedTuple):
    """A page's `panels` by name, the `mark` in their corner, and their `version`."""

    panels: dict[str, Panel]
    mark: str
    version: str


class FigureServer:
    """Answers requests for figures. It draws one at a time, since Matplotlib can do no more."""

    def __init__(self) -> None:
        self._drawn: Recent[bytes] = Recent(_KEPT_FIGURES)
        self._turn = asyncio.Lock()
        # Another start of the server may be another release, which draws differently.
        self._start = secrets.token_hex()

    def version(self, *facts: object) -> str:
        """A short text for an address. It changes with any of the `facts` that a figure shows."""
        return hashlib.sha256(repr((self._start, facts)).encode()).hexdigest()[:16]

    async def respond(self, request: Request, figures_of: Callable[[Request], Figures]) -> Response:
        """The figure with the `name` in the request's path, out of `figures_of(request)`.

        The browser may keep it only if the request's `v` is its present version.
        """
        figures, name = await run_in_threadpool(figures_of, request), request.path_params["name"]
        if (panel := figures.panels.get(name)) is None:
            raise InputError("there is no such figure")
        key = figures.version, name
        if (svg := self._drawn.get(key)) is None:
            async with self._turn:
                # The figures of a page that the user has left must not hold up those of the next.
                if await request.is_disconnected():
                    return Response(status_code=204)
                svg = self._drawn.get(key) or await run_in_threadpool(_svg, panel, figures.mark)
                self._drawn.keep(key, svg)
        is_versioned = request.query_params.get("v") == figures.version
        headers = {"Cache-Control": _KEEP if is_versioned else _DO_NOT_KEEP}
        return Response(svg, media_type="image/svg+xml", headers=headers)


def _svg(panel: Panel, mark: str) -> bytes:
    return encode(draw(panel.drawing, mark), "svg")
