import re
import tomllib
from contextlib import closing

import numpy as np

from labctl.bench.bench import load_bench
from labctl.safety.connection import Connection
from sim_backend.emulators.server import Emulator, Faults, Server
from tests.support.builders import ROOT, register, write


class MockSupply(Emulator):
    def __init__(self):
        self.set = {"MV": np.zeros(8), "UA": np.zeros(8)}

    def answer(self, command):
        name, *numbers = command.decode().split()
        reply = "SUPPLY 17" if name == "ID?" else "OK"
        if name in self.set:
            self.set[name][int(numbers[0])] = int(numbers[1])
        elif name in ("V?", "I?"):
            reply = self.set["MV"][int(numbers[0])] / 1000
        yield f"{reply}\n".encode()


def install_as_the_docs_say(monkeypatch):
    page = (ROOT / "docs/how-to/driver.md").read_text(encoding="utf-8")
    _, section = page.split("## Register it")
    project, bench = re.findall(r"```toml\n(.*?)```", section, re.DOTALL)
    ((group, entries),) = tomllib.loads(project)["project"]["entry-points"].items()
    register(monkeypatch, group, entries)
    monkeypatch.syspath_prepend(ROOT / "examples")
    return bench


def test_the_example_driver_is_found_limited_and_made_safe(cli, monkeypatch):
    heaters, supply = install_as_the_docs_say(monkeypatch), MockSupply()
    with closing(Server(supply, Faults({}, 0, 0))) as server:
        path = write(
            "bench.toml",
            'chip = { driver = "heaters", name = "x", modes = 2, settle_s = 0, limits = { '
            "max_voltage_v = 5, max_current_ma = 8, max_total_power_mw = 80, "
            "max_slew_v_per_s = 500 } }\n"
            'detector = { driver = "tdc1", port = "never-opened", level = "TTL", window_ps = 1, '
            "buckets = [{ channels = [1] }, { channels = [2] }] }\n"
            + heaters.replace("COM7", server.port),
        )
        bench, names = load_bench(path), ["heaters.1", "chip"]
        with Connection(bench, names, "test") as connection:
            connection.open()
            assert connection.identities["heaters.1"] == "SUPPLY 17"
            bench.chip.bank.set(np.array([1.5, 4.0]))
            bench.chip.verify()
            assert supply.set["MV"][:3].tolist() == [1500, 4000, 0]
            assert supply.set["UA"][:3].tolist() == [8000, 8000, 0]
        assert not supply.set["MV"].any()
        supply.set["MV"][1] = 3000
        assert cli("safe", "--bench", path).status == 0
        assert not supply.set["MV"].any()
