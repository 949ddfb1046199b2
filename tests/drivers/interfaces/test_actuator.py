import math

import numpy as np
import pytest

from drivers import Actuator, Config, ConfigError, InstrumentFault, LimitError, SerialConfig
from drivers.interfaces.actuator import read_back


def ignore(value):
    pass


@pytest.mark.parametrize(
    ("value", "shown"),
    [(3.0000001, "3.0000001"), (np.float64(-4), "-4"), (math.nan, "nan"), (math.inf, "inf")],
)
def test_a_value_outside_the_limits_is_named_and_nothing_moves(value, shown):
    moves = []
    stage = Actuator.from_function(moves.append, limits=(-3, 3), unit="ps")
    stage.require_within_limits(np.array([-3, 0, 3]))
    with pytest.raises(LimitError) as refusal:
        stage.require_within_limits([0, value])
    assert str(refusal.value) == f"{shown} ps is outside the limits, -3 to 3 ps"
    assert not moves


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"limits": (3, -3)}, r"limits: the lowest value comes first, as in \[-3, 3\]"),
        ({"limits": 3}, "limits: give the lowest and the highest"),
        ({"limits": (1, 2, 3)}, "limits: give the lowest and the highest"),
        ({"limits": (0, math.inf)}, "limits: .*finite"),
        ({"limits": (0, 1), "settle_s": -1}, "settle_s"),
        ({"limits": (0, 1), "position": 0.5}, "must be functions"),
    ],
)
def test_bad_arguments_are_refused_by_name(keys, cause):
    with pytest.raises(ConfigError, match=cause):
        Actuator.from_function(ignore, **keys)


def test_without_a_read_back_the_position_is_known_only_after_a_sound_move():
    stage = Actuator.from_function(lambda value: 1 / value, limits=np.array([0, 5]), unit="mm")
    assert math.isnan(stage.position())
    stage.move(2.0)
    assert stage.position() == 2
    with pytest.raises(InstrumentFault, match="moving to 0 mm failed: ZeroDivisionError"):
        stage.move(0.0)
    assert math.isnan(stage.position())


@pytest.mark.parametrize(
    ("position", "cause"),
    [
        (lambda: {}["x"], "reading the position failed: KeyError"),
        (lambda: None, "None, which is no number"),
        (lambda: math.nan, "sent to 1, and reads nan"),
        (lambda: 1.11, "reads 1.11: further off than tolerance = 0.1"),
    ],
)
def test_a_bad_read_back_is_a_fault(position, cause):
    with pytest.raises(InstrumentFault, match=cause):
        read_back(Actuator.from_function(ignore, position, limits=(0, 2), tolerance=0.1), 1.0)


@pytest.mark.parametrize(("found", "tolerance"), [(1.1, 0.1), (7.0, None)])
def test_a_read_back_within_any_tolerance_is_returned(found, tolerance):
    stage = Actuator.from_function(ignore, lambda: found, limits=(0, 2), tolerance=tolerance)
    assert read_back(stage, 1.0) == found


def test_a_qcodes_parameter_is_both_functions():
    from qcodes.parameters import Parameter
    from qcodes.validators import Numbers

    angle = Parameter("angle", set_cmd=None, get_cmd=None, vals=Numbers(0, 45), initial_value=3)
    plate = Actuator.from_function(angle, angle, limits=(0, 90))
    assert plate.position() == 3
    plate.move(22.5)
    assert angle() == plate.position() == 22.5
    with pytest.raises(InstrumentFault, match="must be between 0 and 45"):
        plate.move(60.0)


class OwnKeys(Config):
    axis: int = 1
    unit: str = "deg"


@pytest.mark.parametrize(
    ("model", "keys"), [(Config, {}), (OwnKeys, {"axis": 2}), (SerialConfig, {"port": "COM1"})]
)
def test_any_config_model_gets_the_keys_of_an_actuator(model, keys):
    class Plate(Actuator):
        config_model = model
        move, position = ignore, ignore

    plate = Plate(Plate.config_model(limits=[0, 90], **keys))
    assert plate.config.model_dump().items() >= (keys | {"limits": (0, 90)}).items()
    assert plate.config.unit == ("deg" if model is OwnKeys else "")
    assert plate.identify() == "Plate"
    with pytest.raises(ValueError, match="lowest value comes first"):
        Plate.config_model(limits=[90, 0], **keys)
