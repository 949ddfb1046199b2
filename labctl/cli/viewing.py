"""Commands for looking at runs."""

import errno
import logging
import socket
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from labctl import api
from labctl.cli.common import COMMON, SEVERAL, Common
from labctl.errors import InputError, require_extra
from labctl.store.sqlite.location import database_path

Format = Literal["pdf", "svg", "png"]

# While another thread draws a figure, a poll waits this long for the interpreter after
# each query. A tenth of Python's default keeps polls quick, at the cost of more thread switches.
_THREAD_SWITCH_S = 0.0005


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class ReportDestination:
    """Where a report goes.

    Args:
        out: The HTML file. By default it is named after what it reports.
        figures: A folder that gets each figure as a file, fit for a paper.
        format: The kinds of those files.
    """

    out: Path | None = None
    figures: Path | None = None
    format: Annotated[tuple[Format, ...], SEVERAL] = ("pdf", "svg", "png")

    def announce(self, path: Path, common: Common) -> None:
        """Say what was written."""
        more = f", and the figures into {self.figures}" if self.figures else ""
        common.tell({"out": str(path)}, f"Wrote {path}{more}")


OUTPUTS = ReportDestination()


def report(
    run: str,
    /,
    *,
    analysis: int | None = None,
    to: ReportDestination = OUTPUTS,
    common: Common = COMMON,
) -> None:
    """Write a run's report as one HTML file, which needs no network.

    Args:
        run: A run's number, or last.
        analysis: Which of its analyses. By default the newest.
    """
    path = api.report(
        run, to.out, analysis=analysis, figures=to.figures, formats=to.format, db=common.db
    )
    to.announce(path, common)


def compare(first: str, second: str, /, *, common: Common = COMMON) -> None:
    """Compare two runs, or two analyses of one.

    Args:
        first: A run, for its newest analysis; or RUN:ANALYSIS, as in 3:1.
        second: Likewise.
    """
    from labctl.display.comparison.printing import show_comparison

    found = api.compare(first, second, db=common.db)
    between = {
        "fidelity of the two rho_HW": found.fidelity,
        "trace distance": found.trace_distance,
        "largest difference of a value": found.largest_difference,
    }
    common.output(found.to_json, lambda: show_comparison(found.first, found.second, between))


def watch(
    *,
    host: str = "127.0.0.1",
    port: int = 8642,
    control: bool = False,
    bench: str | None = None,
    experiments: Path | None = None,
    common: Common = COMMON,
) -> None:
    """Serve the control room's page, until Ctrl-C. Without --control it only reads.

    Args:
        host: The address to listen on. Reading needs no password, so share it with care.
        port: Its port; 0 takes any that is free.
        control: Let the page queue, start, pause and stop runs, align, and make the bench safe.
            That works only on this computer, through the address that is printed.
        bench: The bench file or preset that --control acts on.
        experiments: The folder whose experiment files --control may run; by default this one.
    """
    if control and bench is None:
        raise InputError("--control needs --bench, to say which bench the page may drive")
    if not control and (bench or experiments):
        raise InputError("--bench and --experiments are for --control")
    require_extra("watch", "starlette", "uvicorn")
    import uvicorn

    from labctl.display.pages.control_room.control import Control
    from labctl.display.pages.live import application, is_loopback

    host = host.strip("[]")
    path = database_path(common.db)
    buttons, desk, control_note = None, None, ""
    if bench is not None:
        from labctl.api.jobs.control_desk import ControlDesk

        if not is_loopback(host):
            raise InputError(f"--control works only on loopback, such as 127.0.0.1, not on {host}")
        desk = ControlDesk(bench, experiments or Path(), path)
        buttons = Control(desk)
        control_note = (
            f"\nWhoever has that address can drive {desk.bench}, with the experiments in "
            f"{desk.folder}. A run goes on after Ctrl-C; `labctl stop` ends it."
        )
    is_ipv6 = ":" in host
    shown = f"[{host}]" if is_ipv6 else host
    try:
        family = socket.AF_INET6 if is_ipv6 else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except (OSError, OverflowError, TypeError) as error:
        about_port = isinstance(error, OverflowError | PermissionError) or (
            isinstance(error, OSError) and error.errno == errno.EADDRINUSE
        )
        advice = (
            "try another --port" if about_port else "--host must be an address of this computer"
        )
        raise InputError(f"cannot listen on {shown}:{port} ({error}); {advice}") from error
    # The page reports a damaged row itself. Logging would repeat the warning at every poll.
    logging.getLogger("labctl.store").setLevel(logging.ERROR)
    address, port = listener.getsockname()[:2]
    url = f"http://{shown}:{port}/"
    site = application(path, host, address, buttons)
    config = uvicorn.Config(site, log_level="warning", lifespan="off")
    token = {"token": buttons.token} if buttons else {}
    # A browser never sends the part of a URL after #, so the token reaches no log.
    link = f"{url}#token={buttons.token}" if buttons else url
    common.tell({"url": url, **token}, f"Showing {path} at {link}  (Ctrl-C stops it){control_note}")

    class Server(uvicorn.Server):
        async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
            # The server waits for its open requests, and a check or a start can take minutes.
            if desk is not None:
                desk.close()
            await super().shutdown(sockets)

    sys.setswitchinterval(_THREAD_SWITCH_S)
    with listener, suppress(KeyboardInterrupt):
        Server(config).run([listener])
