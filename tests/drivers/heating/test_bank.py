import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers import (
    BenchError,
    ConfigError,
    HeaterSource,
    HeaterSourceConfig,
    InstrumentFault,
    LimitError,
)
from drivers.heating.bank import HeaterBank
from drivers.heating.limits import Envelope, Limits, Loads


class Recorder(HeaterSource):
    outputs, full_scale = 2, (12.0, 24.0)

    def __init__(self, first=0, volts=0.0, readable=True, history=None):
        super().__init__(HeaterSourceConfig(first_channel=first))
        self.volts, self.readable = np.full(2, volts), readable
        self.history = [] if history is None else history
        self.time, self.broken, self.stuck, self.limits = 0.0, False, False, None

    def identify(self):
        return "recorder"

    def now(self):
        return self.time

    def wait(self, seconds):
        self.time += max(seconds, 0)

    def write(self, outputs, values):
        self.check()
        if not self.stuck:
            self.volts[outputs] = values
        self.history.append((self.time, self.config.first_channel, self.volts.copy()))

    def read(self, outputs):
        return (self.volts[outputs], self.volts[outputs]) if self.readable else None

    def set_limits(self, outputs, voltage_v, current_ma):
        self.limits = voltage_v.tolist(), current_ma.tolist()

    def check(self):
        if self.broken:
            raise InstrumentFault("broken")


def bank_of(*sources, **changes):
    limits = {"max_voltage_v": 5, "max_current_ma": 10, "max_total_power_mw": 60} | changes
    channels = list(range(2 * len(sources)))
    bank = HeaterBank(sources, channels, Limits(max_slew_v_per_s=5, **limits))
    bank.envelope.loads = Loads(np.full(len(channels), 1000.0), np.zeros(len(channels)))
    bank.opened()
    return bank


def test_a_ramp_starts_from_the_true_value_and_keeps_the_slew_limit(caplog):
    source = Recorder(volts=4.0)
    bank_of(source).set(np.ones(2))
    times, _, volts = map(np.array, zip(*source.history, strict=True))
    assert np.allclose(volts[:, 0], np.linspace(4, 1, 31))
    assert np.all(np.diff(times) >= 0.02 - 1e-12)
    assert source.limits == ([5, 5], [10, 10])
    assert "found powered" in caplog.text


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize("volts", [-5.0, -0.25])
def test_a_negative_output_is_ramped_to_zero_at_the_slew_limit(volts, one_by_one):
    source = Recorder(volts=volts)
    source.reads_one_by_one = one_by_one
    bank = bank_of(source)
    assert bank.powered() == [0, 1]
    bank.make_safe()
    times, _, sent = map(np.array, zip(*source.history, strict=True))
    assert not source.volts.any()
    assert np.abs(np.diff(sent, axis=0, prepend=volts)).max() <= 0.1 + 1e-9
    assert np.all(np.diff(times) >= 0.02 - 1e-12)


def test_a_ramp_from_a_negative_value_passes_through_zero(caplog):
    source = Recorder(volts=-4.0)
    bank_of(source).set(np.ones(2))
    assert np.allclose([volts[0] for _, _, volts in source.history], np.linspace(-4, 1, 51))
    assert "up to -4 V" in caplog.text


def test_a_negative_output_that_stays_is_not_called_safe():
    source = Recorder(volts=-0.25)
    source.stuck = True
    with pytest.raises(BenchError, match=r"reads -0\.25 V"):
        bank_of(source).make_safe()


def test_a_unipolar_source_that_reads_negative_is_still_sent_zero():
    class Unipolar(Recorder):
        def write(self, outputs, values):
            if values.min() < 0:
                raise ConfigError("a value is outside the source's range")
            super().write(outputs, values)

    source = Unipolar()
    source.volts[:] = -1, 3
    bank_of(source).make_safe()
    assert not source.volts.any()


def test_a_current_shows_that_an_output_is_on_where_no_voltage_is_measured():
    source = Recorder(volts=-4.0)
    source.stuck = True
    source.read = lambda outputs: (np.full(len(outputs), np.nan), source.volts[outputs])
    with pytest.raises(BenchError, match="reads -4 mA"):
        bank_of(source).make_safe()


def test_without_read_back_the_start_is_said_to_be_unknown(caplog):
    source = Recorder(volts=4.0, readable=False)
    bank_of(source).set(np.ones(2))
    assert "start is unknown" in caplog.text
    assert np.allclose([volts[0] for _, _, volts in source.history], np.linspace(0, 1, 11))


@pytest.mark.parametrize(
    ("target", "changes", "cause"),
    [
        ([1, 5.01], {}, "channel 1"),
        ([-0.1, 1], {}, "channel 0"),
        ([np.nan, 1], {}, "channel 0"),
        ([1, 4], {"max_current_ma": [10, 3]}, "3 mA"),
        ([4, 4], {"max_total_power_mw": 30}, "32 mW"),
    ],
)
def test_a_drive_past_a_limit_is_refused_not_clipped(target, changes, cause):
    source = Recorder()
    with pytest.raises(LimitError, match=cause):
        bank_of(source, **changes).set(np.array(target, dtype=float))
    assert not source.history


@given(st.lists(st.permutations([5.0, 5.0, 0.0, 0.5]), max_size=4))
def test_the_total_power_holds_between_writes_too(targets):
    history, volts = [], np.zeros(4)
    bank = bank_of(*(Recorder(i, history=history) for i in (0, 2)), max_total_power_mw=50.3)
    for target in targets:
        bank.set(np.array(target))
    for _, first, values in history:
        volts[first : first + 2] = values
        assert np.sum(volts**2) <= 50.3


def test_one_failed_source_does_not_keep_the_others_on():
    first, second = Recorder(0), Recorder(2)
    bank = bank_of(first, second)
    bank.set(np.full(4, 2.0))
    first.broken = True
    with pytest.raises(BenchError, match="reads 2 V"):
        bank.make_safe()
    assert not second.volts.any()


def test_an_output_that_does_not_follow_is_a_fault():
    source = Recorder()
    source.stuck = True
    with pytest.raises(InstrumentFault, match="reads 0 V"):
        bank_of(source).set(np.full(2, 2.0))


@given(st.sampled_from(["voltage", "current"]), st.floats(0, 100), st.floats(0, 0.003))
def test_the_electrical_model_obeys_ohms_law(drive, power, rise):
    loads = Loads(np.array([800.0]), np.array([rise]))
    value, kilohm = loads.drive_for(np.array([power]), drive), 0.8 * (1 + rise * power)
    assert value**2 * (1 / kilohm if drive == "voltage" else kilohm) == pytest.approx(power)
    assert loads.power_mw(value, drive) == pytest.approx(power)


def test_the_ramp_down_keeps_the_slew_limit_and_takes_all_sources_side_by_side():
    history = []
    first, second = Recorder(0, history=history), Recorder(2, history=history)
    bank = bank_of(first, second)
    bank.set(np.full(4, 3.0))
    history.clear()
    bank.make_safe()
    times, owners, volts = map(np.array, zip(*history, strict=True))
    assert owners.tolist() == [0, 2] * 30
    assert np.allclose(volts[::2, 0], np.linspace(3, 0, 31)[1:])
    assert np.all(np.diff(times[::2]) >= 0.02 - 1e-12)


def test_a_source_that_fails_every_ramp_is_zeroed_output_by_output(caplog):
    class ZeroOnly(Recorder):
        def write(self, outputs, values):
            if self.stuck_ramps and (len(outputs) > 1 or values.any()):
                raise InstrumentFault("buffer overflow")
            super().write(outputs, values)

    source = ZeroOnly()
    source.stuck_ramps = False
    bank = bank_of(source)
    bank.set(np.full(2, 4.0))
    source.stuck_ramps = True
    bank.make_safe()
    assert not source.volts.any()
    assert "zeroed in one step" in caplog.text


@pytest.mark.parametrize("reading", [None, (np.full(2, np.nan), np.full(2, np.nan))])
def test_failed_writes_that_no_meter_can_check_are_not_called_safe(reading):
    source = Recorder()
    source.read = lambda _: reading
    bank = bank_of(source)
    bank.set(np.full(2, 4.0))
    source.broken = True
    with pytest.raises(BenchError, match=r"channels \[0, 1\] did not take the value 0"):
        bank.make_safe()
    source.broken = False
    bank.make_safe()
    assert not source.volts.any()


@pytest.mark.parametrize("limit", [{"max_voltage_v": [5, 12.5]}, {"max_current_ma": 25}])
def test_a_limit_past_the_sources_full_scale_is_refused(limit):
    with pytest.raises(LimitError, match="reaches only"):
        bank_of(Recorder(), **limit)


def test_limits_may_be_given_by_channel_and_a_list_that_misleads_is_pointed_out():
    def envelope(channels, max_voltage_v):
        limits = {"max_current_ma": 10, "max_total_power_mw": 60, "max_slew_v_per_s": 5}
        return Envelope(Limits(max_voltage_v=max_voltage_v, **limits), channels, "voltage")

    assert envelope([1, 0], {"0": 2, "1": 10}).voltage_v.tolist() == [10, 2]
    assert "channel 0 may get 10, not 2" in envelope([1, 0], [2, 10]).ambiguous_limit_warnings()[0]
    for channels, volts in (([0, 1], [2, 10]), ([1, 0], [2, 2]), ([1, 0], {0: 2, 1: 10})):
        assert not envelope(channels, volts).ambiguous_limit_warnings()
    with pytest.raises(ConfigError, match="channel 1 has no value"):
        envelope([1, 0], {0: 2})
