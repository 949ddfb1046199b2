"""Parameters of QCoDeS and properties of PyMeasure as actuators, through the real libraries."""

import math
import threading
from contextlib import closing, contextmanager
from importlib.resources import files

import pytest

from drivers import ConfigError, InstrumentFault
from drivers.bridge import session
from labctl import InputError
from sim_backend.emulators.server import Faults, Server
from tests.support.actuators import bench_with, served_stage
from tests.support.bridged import block_in_the_manual
from tests.support.builders import register
from tests.support.source_meters import Keithley2400

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@contextmanager
def opened(table):
    with closing(bench_with(knob=table).actuator("knob")) as actuator:
        actuator.open()
        yield actuator


def test_a_move_ends_only_when_the_stage_says_so(monkeypatch):
    with served_stage(monkeypatch) as (table, motor), opened(table) as stage:
        assert (stage.position(), motor.targets) == (5, [])
        stage.move(12.5)
        assert motor.position == stage.position() == 12.5


def test_a_stage_that_never_arrives_is_a_fault(monkeypatch):
    with (
        served_stage(monkeypatch) as (table, motor),
        opened(table | {"move_timeout_s": 0.01}) as stage,
    ):
        motor.polls = math.inf
        with pytest.raises(InstrumentFault, match="the move to 3 mm has not ended"):
            stage.move(3.0)


def test_settings_wait_for_the_first_move_and_are_then_confirmed(monkeypatch):
    with served_stage(monkeypatch) as (table, motor):
        motor.unit = 4
        with opened(table) as stage:
            assert math.isnan(stage.position())
            assert motor.unit == 4
            stage.move(1.0)
            assert (motor.unit, stage.position()) == (2, 1)
            motor.unit = 4
            for call in (stage.position, lambda: stage.move(2.0)):
                with pytest.raises(InstrumentFault, match=r"x\.units is 'inches'"):
                    call()
    assert motor.targets == [1]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"set": "x.home"}, r"has no parameter x\.home"),
        ({"set": "x.motion_done"}, "can only be read"),
        ({"read": "z.position"}, "has no channel z"),
        ({"done": {"x.finished": True}}, r"has no parameter x\.finished"),
        ({"settings": {"x.position": 99}}, "would move it unchecked"),
    ],
)
def test_a_mistake_in_the_table_is_refused_before_any_move(monkeypatch, change, cause):
    with (
        served_stage(monkeypatch) as (table, motor),
        pytest.raises((ConfigError, InputError), match=cause),
        opened(table | change),
    ):
        pass
    assert not motor.targets


def test_a_keithley_is_read_back_by_a_measurement_that_keeps_its_compliance():
    smu = Keithley2400("VOLT")
    smu.output.levels["VOLT"], smu.output.is_on = 0.0, True
    with closing(Server(smu, Faults({}, 0, 0))) as server:
        link = {"resource": server.resource, "library": "@py"}
        with opened(block_in_the_manual("actuators.bias")["actuators"]["bias"] | link) as bias:
            bias.move(0.5)
            assert bias.position() == pytest.approx(0.5)
    assert smu.output.limits["CURR"] == 0.01


@pytest.fixture
def weinschel(monkeypatch):
    """QCoDeS's stepped attenuator on pyvisa-sim. Its command takes only integers."""
    factory = "qcodes.instrument_drivers.weinschel:Weinschel8320"
    register(monkeypatch, "labctl.instruments", {"weinschel": factory})
    library = f"{files('qcodes.instrument.sims') / 'Weinschel_8320.yaml'}@sim"
    link = {"factory": "weinschel", "resource": "GPIB::1::INSTR", "library": library}
    return {"driver": "bridge-actuator", "set": "attenuation", "limits": [0, 60], **link}


def test_a_qcodes_attenuator_takes_its_steps_and_refuses_others(weinschel):
    with opened(weinschel | {"unit": "dB"}) as attenuator:
        assert "8320" in attenuator.identify()
        assert attenuator.address == "GPIB0::1::INSTR"
        attenuator.move(24.0)
        assert attenuator.position() == 24
        with pytest.raises(ConfigError, match="attenuation = 25 was refused"):
            attenuator.move(25.0)


def test_another_unit_than_qcodes_states_is_refused(weinschel):
    refusal = "attenuation is in dB, and not in ps"
    with pytest.raises(ConfigError, match=refusal), opened(weinschel | {"unit": "ps"}):
        pass


def blind_rotator(monkeypatch, turn):
    """The table of a QCoDeS instrument whose angle is set by `turn`, and cannot be read."""
    from qcodes import Instrument

    def connect(resource):
        rotator = Instrument(resource)
        rotator.add_parameter("angle", set_cmd=turn, get_cmd=False)
        return rotator

    monkeypatch.setattr("tests.support.builders.connect", connect, raising=False)
    register(monkeypatch, "labctl.instruments", {"rotator": "tests.support.builders:connect"})
    link = {"factory": "rotator", "resource": "rotator"}
    return {"driver": "bridge-actuator", "set": "angle", "limits": [0, 90], **link}


def test_a_parameter_that_cannot_be_read_gives_the_value_last_set(monkeypatch):
    angles = []
    table = blind_rotator(monkeypatch, angles.append)
    with opened(table) as rotator:
        assert math.isnan(rotator.position())
        rotator.move(22.5)
        assert [rotator.position()] == angles == [22.5]
    with pytest.raises(ConfigError, match="would check nothing"), opened(table | {"tolerance": 1}):
        pass


def test_only_a_move_has_the_longer_deadline(monkeypatch):
    deadlines, at_the_move, wait = [], [], session.wait
    is_noted = threading.Event()

    def noting(futures, seconds):
        deadlines.append(seconds)
        if seconds > 100:
            is_noted.set()
        return wait(futures, seconds)

    def turn(angle):
        is_noted.wait(60)
        at_the_move.append(deadlines[-1])

    monkeypatch.setattr(session, "wait", noting)
    with opened(blind_rotator(monkeypatch, turn) | {"move_timeout_s": 200}) as rotator:
        rotator.move(1.0)
    assert at_the_move == [216]
    assert set(deadlines) == {16, 216}
