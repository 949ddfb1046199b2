import io
import json

import numpy as np
import pytest
from rich.console import Console

import labctl
from drivers import SpoiledExposure
from labctl.checks.alignment import PairCounts, Visibility
from labctl.display.text.alignment import screen, visibility_text
from labctl.status.holders import live_holders
from sim_backend.detectors.buckets import SimulatedBuckets
from tests.support.builders import experiment, running, source_bench, wait_for
from tests.support.emulated import assert_within_limits_and_safe, emulated, source_of

BRIEF = {"seconds": 0.3, "gate_s": 0.1, "seed": 1}


@pytest.mark.parametrize("visibility", [0.0, 0.6, 0.95])
def test_the_visibility_is_the_sources_own(visibility):
    last = labctl.align(source_bench(visibility=visibility, transmission=0.3), "hom", **BRIEF)
    assert last.visibility == pytest.approx(visibility, abs=4 * last.visibility_std)
    assert last.visibility_std < 0.012


def test_a_source_that_is_not_two_separate_photons_gets_no_visibility():
    with emulated(experiment(white=1.0)):
        last = labctl.align("bench.toml", "hom", **BRIEF)
    assert last.visibility is None and visibility_text(last) == "not two separate photons"


@pytest.mark.parametrize(("first", "second"), [(1, 1), (1, 0.3), (0.5, 1)])
def test_unequal_inputs_and_a_lossier_route_do_not_bias_it(first, second):
    efficiency, route, rate = np.array([0.8, 0.5]), 0.9, 1e8
    both = rate * efficiency.prod() * first * second
    found = Visibility(PairCounts(rate * efficiency * [first, second], round(both), 1.0))
    singles = route * rate * efficiency * (first + second) / 2
    found.add(PairCounts(singles, round(route**2 * both * (1 - 0.8) / 2), 1.0))
    assert found.value()[0] == pytest.approx(0.8, abs=1e-6)
    for _ in range(5):
        assert not found.is_stale
        found.add(PairCounts(singles, 0, 1.0))
    found.add(PairCounts(2 * singles, 0, 1.0))
    assert found.is_stale


@pytest.mark.slow
def test_the_presets_route_the_labs_light(calibrated):
    bench, shares = calibrated("sim:lab"), {}
    for preset in ("straight", "spread", "hom"):
        last = labctl.align(bench, preset, **BRIEF)
        shares[preset] = np.array([c.singles.now for c in last.channels]) / last.singles.now
    assert shares["straight"][:2].min() > 0.4
    assert shares["spread"].min() > 0.1
    assert shares["hom"][[0, 3]].min() > 0.4
    # The dot's stray photons lower the raw visibility by (1 + V) g2.
    assert last.visibility == pytest.approx(0.9 - 1.9 * 0.02, abs=4 * last.visibility_std)


def test_an_uncalibrated_chip_stays_cold(cli):
    outcome = cli("align", "--bench", "sim:lab", "--seconds", 0.1, "--json")
    assert outcome.json["preset"] == "off" and "heaters stay off" in outcome.err
    assert len(outcome.json["channels"]) == 6
    assert "no adopted calibration" in cli("align", "--bench", "sim:lab", "--preset", "hom").err
    assert "two photons" in cli("align", "--preset", "hom", "--photons", 1).err


def test_spoiled_gates_are_passed_over_and_the_best_is_kept(monkeypatch):
    count, calls, seen = SimulatedBuckets.count, [], []

    def unsteady(self, exposure):
        calls.append(exposure)
        if len(calls) % 2:
            raise SpoiledExposure("the click rate fell")
        return count(self, exposure)

    def show(reading):
        seen.append(reading)
        if len(seen) == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(SimulatedBuckets, "count", unsteady)
    with pytest.raises(KeyboardInterrupt):
        labctl.align(source_bench(transmission=0.1), gate_s=0.01, show=show, seed=1)
    rates = [each.singles.now for each in seen]
    assert (seen[-1].singles.history, seen[-1].singles.best) == (rates, max(rates))


@pytest.mark.parametrize(("width", "height", "is_unicode"), [(80, 24, True), (60, 20, False)])
def test_the_screen_fits_a_terminal(width, height, is_unicode):
    reading = labctl.align("sim:lab", **BRIEF)
    console = Console(file=io.StringIO(), width=width)
    console.print(screen(reading, width, height, is_unicode))
    text = console.file.getvalue()
    assert len(text.splitlines()) <= height
    assert "channel 6" in text and "simulated" in text
    assert is_unicode or text.isascii()


def test_it_pauses_and_stops_from_another_terminal_with_the_heaters_at_zero(cli):
    with (
        emulated(real_time=True) as bench,
        running("align", "--bench", "bench.toml", "--json") as process,
    ):
        holder = wait_for(lambda: next((h for h in live_holders() if h.alignment), None))
        assert holder.power_mw == pytest.approx(source_of(bench).measured().prod(0).sum(), rel=0.02)
        assert cli("pause").status == 0
        wait_for(lambda: live_holders()[0].paused)
        assert not source_of(bench).measured().any()
        assert cli("continue", "--json").json["state"] == "running"
        wait_for(lambda: source_of(bench).measured().any())
        assert cli("stop", "--json").json["state"] == "stopped"
        assert_within_limits_and_safe(bench)
        out, _ = process.communicate()
        assert process.returncode == 0 and json.loads(out)["singles"]["best"] > 1e5
    assert "no process holds" in cli("stop").err
