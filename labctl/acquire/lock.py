"""One process holds an instrument at a time, whichever bench file or database it uses."""

import hashlib
import logging
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout
from platformdirs import user_state_path

from drivers import BenchError

log = logging.getLogger(__name__)


@contextmanager
def holding(addresses: Iterable[str], purpose: str) -> Iterator[None]:
    """Hold every address, or raise an error that says who does."""
    folder = Path(os.environ.get("LABCTL_STATE_DIR") or user_state_path("labctl")) / "locks"
    me = f"process {os.getpid()} ({purpose}, since {time.strftime('%Y-%m-%d %H:%M:%S')})"
    with ExitStack() as held:
        orphans = set()
        for address in sorted(set(addresses)):
            folder.mkdir(parents=True, exist_ok=True)
            # One port can have several names.
            same = os.path.realpath(address) if address.startswith("/") else address.lower()
            holder = folder / hashlib.sha256(os.fsencode(same)).hexdigest()[:16]
            try:
                held.enter_context(FileLock(holder.with_suffix(".lock"), timeout=0))
            except Timeout:
                who = _read(holder) or "another process"
                raise BenchError(f"the bench is in use: {address} is held by {who}") from None
            orphans.add(_read(holder))
            holder.write_text(me, encoding="utf-8", errors="replace")
            held.callback(holder.unlink, missing_ok=True)
        for orphan in orphans - {""}:
            log.warning("%s died while it held this bench; heaters may still be powered", orphan)
        yield


def _read(holder: Path) -> str:
    with suppress(OSError):
        return holder.read_text(encoding="utf-8")
    return ""
