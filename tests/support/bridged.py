"""Benches built from the tables in the manual's two pages on the bridges."""

import re
import tomllib
from contextlib import closing, contextmanager

from drivers.bridge.heaters import BridgedHeaters, BridgedHeatersConfig
from labctl.bench.bench import build_bench
from labctl.display.text.words import toml_lines
from labctl.files.settings import Document
from labctl.safety.connection import Connection
from sim_backend.emulators.server import Faults, Server
from tests.support.builders import ROOT, write

PAGES = ("docs/how-to/bridge.md", "docs/reference/bridge.md")
LIMITS = {
    "max_voltage_v": 5,
    "max_current_ma": 8,
    "max_total_power_mw": 80,
    "max_slew_v_per_s": 50,
    "max_slew_ma_per_s": 50,
}


def block_in_the_manual(words):
    """The first block of TOML that has those words."""
    text = "".join((ROOT / page).read_text(encoding="utf-8") for page in PAGES)
    blocks = re.findall(r"```toml\n(.*?)```", text, re.DOTALL)
    return tomllib.loads(next(block for block in blocks if words in block))


def table_in_the_manual(words):
    ((table,),) = block_in_the_manual(words).values()
    return table


def tables_with(*heaters):
    chip = {"driver": "heaters", "name": "x", "modes": 2, "settle_s": 0, "limits": LIMITS}
    buckets = [{"channels": [1]}, {"channels": [2]}]
    tagger = {"driver": "tdc1", "port": "never-opened", "level": "TTL", "window_ps": 1}
    return {
        "chip": chip,
        "heaters": list(heaters),
        "detector": tagger | {"buckets": buckets},
        "acquisition": {"guardian": False, "retries": 0},
    }


@contextmanager
def held(tables):
    bench = build_bench(Document("test", tables), "test")
    with Connection(bench, bench.names("heaters", "chip"), "test") as connection:
        connection.open()
        yield bench


def bench_file(*heaters):
    return write("bench.toml", "\n".join(toml_lines(tables_with(*heaters))))


@contextmanager
def served(emulator, words, **changes):
    """The manual's table with those `words`, pointed at `emulator`, and the link's faults.

    A change to None leaves that key out.
    """
    with closing(Server(emulator, Faults({}, seed=0, late_s=0))) as server:
        link = {"resource": server.resource, "library": "@py"}
        table = table_in_the_manual(words) | link | changes
        yield {key: value for key, value in table.items() if value is not None}, server.faults


def source_for(table):
    """A closed driver, to be used in a `with` block."""
    settings = {key: value for key, value in table.items() if key != "driver"}
    return closing(BridgedHeaters(BridgedHeatersConfig(**settings)))
