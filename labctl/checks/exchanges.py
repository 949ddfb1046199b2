"""`labctl check --record`: saving all that is sent to and received from the instruments."""

import json
import logging
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from drivers.transcript import FORMAT, Transcript, links_of
from labctl.bench.bench import Bench
from labctl.errors import InputError
from labctl.formats.text import write_text

log = logging.getLogger(__name__)


@contextmanager
def recording_exchanges(bench: Bench, path: Path) -> Iterator[None]:
    """Save the exchange with each instrument during the block, however that ends."""
    if path.exists():
        raise InputError(f"{path} exists already, and a record never overwrites a file")
    linked = {name: device for name, device in bench.all_devices.items() if links_of(device)}
    if others := [name for name in bench.all_devices if name not in linked and name != "chip"]:
        log.warning("not recorded, for want of a serial or VISA link: %s", ", ".join(others))
    devices: dict[str, Any] = {}
    for name, device in linked.items():
        settings = bench.settings()[name]
        driver = settings.pop("driver").lower()
        devices[name] = {"driver": driver, "settings": settings, "calls": Transcript(device).calls}
    record = {
        "format": FORMAT,
        "labctl": version("labctl"),
        "system": platform.system(),
        "date": time.strftime("%Y-%m-%d"),
        "kind": bench.kind,
        "devices": devices,
    }
    # Once before, so that a file that cannot be written is found before any instrument is opened.
    write_text(path, json.dumps(record))
    try:
        yield
    finally:
        write_text(path, json.dumps(record, indent=1) + "\n")
