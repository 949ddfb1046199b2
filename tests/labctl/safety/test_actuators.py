"""Moving an actuator on a held bench, and keeping the heaters safe meanwhile."""

import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

from drivers import Actuator, BenchError, LimitError
from labctl.bench.bench import load_bench
from labctl.errors import Stopped
from labctl.safety.connection import Connection
from labctl.safety.guardian.launch import Guardian
from labctl.safety.lock import BenchInUse
from tests.support.actuators import Noted, calls
from tests.support.builders import wait_for, write
from tests.support.own_bench import install, own_bench
from tests.support.own_drivers import set_volts, volts
from tests.support.stopping import guardians, holder

KILLED_IN_A_MOVE = """
import pathlib, threading
from drivers import Actuator
from labctl.bench.bench import load_bench
from labctl.safety.connection import Connection

def move(value):
    pathlib.Path("moving").touch()
    threading.Event().wait()

own = {name: Actuator.from_function(move, limits=(0, 1)) for name in ("own", "broken")}
bench = load_bench("bench.toml", own)
with Connection(bench, bench.for_counting + ["actuators.own"], "test") as connection:
    connection.open()
    bench.chip.apply(None)
    connection.move("own", 1)
"""


@contextmanager
def connected(source, actuator):
    bench = load_bench(source, {"knob": actuator})
    with Connection(bench, [*bench.for_counting, "actuators.knob"], "test") as connection:
        connection.open()
        yield connection


def add_to(path, text):
    return write(path, Path(path).read_text() + text)


def test_a_move_is_limited_and_settles_on_the_virtual_clock():
    moves = []
    knob = Actuator.from_function(moves.append, limits=(0, 1), settle_s=3000)
    with connected("sim:ideal", knob) as connection:
        with pytest.raises(LimitError, match=r"^actuators\.knob: 2 is outside the limits"):
            connection.move("knob", 2)
        connection.move("knob", 0.5)
        assert connection.position("knob", 0.5) == 0.5
        assert connection.bench.chip.now() == 3000
    assert moves == [0.5]


def test_a_wrong_read_back_is_tried_again_and_at_last_given_up():
    moves, readings = [], [0.9, 0.51]
    knob = Actuator.from_function(
        moves.append, lambda: readings.pop(0) if readings else 0, limits=(0, 1), tolerance=0.02
    )
    with connected("sim:ideal", knob) as connection:

        def step():
            connection.move("knob", 0.5)
            return connection.position("knob", 0.5)

        assert connection.attempt(step, "point 1") == 0.51
        assert len(moves) == 2
        with pytest.raises(BenchError, match=r"4 tries: actuators\.knob: it was sent to 0\.5"):
            connection.attempt(step, "point 2")


def test_its_address_is_locked():
    def stage():
        return Noted(Noted.config_model(limits=(0, 1), port="a stage"))

    with (
        connected("sim:ideal", stage()),
        pytest.raises(BenchInUse, match="a stage"),
        connected("sim:noisy", stage()),
    ):
        pass


def test_a_stop_zeroes_the_heaters_while_a_move_blocks(monkeypatch):
    install(monkeypatch)

    class Blocking(Noted):
        def move(self, value):
            connection.stop("asked to")
            wait_for(lambda: not volts().any())
            self._note("arrived")

    knob = Blocking(Blocking.config_model(limits=(0, 1)))
    with connected(own_bench(own_chip=True, guardian=False), knob) as connection:
        connection.bench.chip.apply(None)
        assert volts().all()
        with pytest.raises(Stopped, match="asked to"):
            connection.attempt(lambda: connection.move("knob", 1), "moving")
    assert calls()[:3] == ["close", "open", "arrived"]
    assert calls()[-1] == "close"


def test_a_stop_ends_the_settling(monkeypatch):
    install(monkeypatch)

    def move(value):
        threading.Timer(0.05, connection.stop, ["asked to"]).start()

    knob = Actuator.from_function(move, limits=(0, 1), settle_s=3600)
    with (
        connected(own_bench(own_chip=True, guardian=False), knob) as connection,
        pytest.raises(Stopped),
    ):
        connection.move("knob", 1)


def test_the_guardian_is_told_how_long_a_move_and_its_settling_may_take(monkeypatch):
    install(monkeypatch)
    allowed, told, step = {}, [], Guardian.step
    monkeypatch.setattr(Guardian, "step", lambda self, s: told.append(s) or step(self, s))

    class Slow(Noted):
        def moving_time_s(self, start, end):
            return 1000 * abs(end - start)

        def move(self, value):
            allowed["move"] = told[-1]

    knob = Slow(Slow.config_model(limits=(0, 2), settle_s=900))
    with connected(own_bench(own_chip=True), knob) as connection:
        connection.bench.chip.wait = lambda seconds: allowed.update(settling=told[-1])
        connection.move("knob", 1)
    assert allowed == {"move": 2600, "settling": 900}


def test_the_guardian_needs_no_actuator_of_a_script_or_of_the_file(monkeypatch):
    install(monkeypatch)
    add_to("site/lab-1.dist-info/entry_points.txt", "noted = tests.support.actuators:Noted\n")
    tables = '[actuators.broken]\ndriver = "gone"\n[actuators.idle]\ndriver = "noted"\n'
    add_to(own_bench(own_chip=True), tables + "limits = [0, 1]\n")
    with holder("-c", KILLED_IN_A_MOVE) as script:
        wait_for(lambda: Path("moving").exists() or script.poll() is not None)
        assert volts().all()
    wait_for(lambda: not guardians())
    assert not volts().any()
    assert calls() == []


@pytest.mark.parametrize(
    "table",
    [
        '[actuators.delay]\ndriver = "gone"',
        '[actuators]\ndriver = "gone"',
        '[actuators.driver]\nlimits = "wide"',
        "[actuators.oven_heater]\ndriver = = 1\nlimits = = 2",
    ],
)
def test_safe_passes_over_a_broken_table(table, cli, monkeypatch):
    install(monkeypatch)
    add_to(own_bench(own_chip=True), table + "\n")
    set_volts([1.0] * 4)
    assert cli("safe", "--bench", "bench.toml", "--json").json["safe"]
    assert not volts().any()
