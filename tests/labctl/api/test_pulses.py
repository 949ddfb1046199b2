"""`labctl pulses`, from a file and from a bench."""

import json
from pathlib import Path

import numpy as np
import pytest

import labctl
from labctl.bench.bench import load_bench, preset_document
from labctl.display.text.words import toml_lines
from labctl.files.readouts import read_readout
from sim_backend.detectors.tes_pulses import Tes
from tests.support.builders import experiment_file, write
from tests.support.pulses import tes_pulses

TES_BENCH = """\
[chip]
driver = "sim-mesh"
[detector]
driver = "sim-tes"
source = {{ transmission = 0.6 }}
truth = [{{ gain = 12.0 }}, {{ gain = -5.0, baseline = 2.0 }}]
buckets = [{a}, {b}]
"""


def test_a_file_gives_a_readout_file_a_figure_and_the_numbers(cli):
    np.save("tes.npy", -tes_pulses(10_000, 0.7)[0])
    outcome = cli("pulses", "tes.npy", "--thresholds", "-0.5", "-1.5", "--json")
    assert outcome.status == 0, outcome.err
    found = json.loads(outcome.out)
    assert found["peaks"][:3] == pytest.approx([0, -1, -2], abs=0.06)
    assert found["thresholds"] == [-0.5, -1.5]
    assert len(found["confidence"]) == len(found["peaks"])
    assert Path(found["figure"]).read_bytes().startswith(b"\x89PNG")
    write("found.json", outcome.out)
    assert read_readout(Path("pulses/tes.toml")) == read_readout(Path("found.json"))


def test_the_function_takes_arrays_and_writes_nothing():
    found = labctl.pulses(list(tes_pulses(5000, 0.5)[0]), top=np.int64(1))
    assert found.readout.shape == (2, len(found.peaks))
    assert not any(Path().glob("**/*.toml"))


@pytest.mark.slow
def test_a_bench_learns_its_sensors_and_then_runs_with_them(cli):
    write("bench.toml", TES_BENCH.format(a="{}", b="{}"))
    outcome = cli("pulses", "--bench", "bench.toml", "--triggers", 150_000)
    assert outcome.status == 0, outcome.err
    assert "More photons give a smaller value" in outcome.out and "2 or more" in outcome.out
    for name, sensor in (("a", Tes(gain=12)), ("b", Tes(gain=-5, baseline=2))):
        found = read_readout(Path(f"pulses/{name}.toml"))
        errors = np.abs(found.readout - sensor.readout(found.thresholds, 2, sensor.gain < 0))
        assert np.all(errors <= 3.5 * np.array(found.readout_std) + 2e-4)
    assert labctl.pulses("pulses/values.npz", column="b").thresholds.tolist() == [*found.thresholds]

    named = {name: f'{{ readout = "pulses/{name}.toml" }}' for name in "ab"}
    write("bench.toml", TES_BENCH.format(**named))
    assert cli("run", experiment_file(), "--bench", "bench.toml", "--seed", 1).status == 0


@pytest.mark.slow
def test_a_time_tagger_learns_thresholds_within_its_window():
    tables = preset_document("sim:rise-time").tables
    for bucket in tables["detector"]["buckets"]:
        for key in ("thresholds", "readout", "readout_std"):
            del bucket[key]
    write("bench.toml", "\n".join(toml_lines(tables)))
    found = labctl.record_pulses("bench.toml", triggers=30_000, out="out")
    for name, bucket in zip("ab", tables["detector"]["buckets"], strict=True):
        assert (found[name].falling, found[name].first) == (True, 1)
        assert np.diag(found[name].readout) == pytest.approx(1, abs=0.01)
        bucket["readout"] = f"out/{name}.toml"
    write("bench.toml", "\n".join(toml_lines(tables)))
    bucket = load_bench("bench.toml").detector.rules.buckets[1]
    assert bucket.thresholds == found["b"].thresholds.tolist()


def test_the_raw_values_are_kept_if_they_give_no_readout(cli):
    write("bench.toml", TES_BENCH.format(a="{}", b="{}").replace("0.6", "0.001"))
    outcome = cli("pulses", "--bench", "bench.toml", "--triggers", 900)
    assert outcome.status == 2 and "bucket b of" in outcome.err and "values.npz" in outcome.err
    assert len(np.load("pulses/values.npz")["a"]) == 900


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "either a file"),
        (["v.npy", "--bench", "sim:tes"], "either a file"),
        (["v.npy", "--seconds", 1], "--seconds goes with --bench"),
        (["v.npy", "--first", 2], "0 photons or of 1"),
        (["v.npy", "--top", 0], "at least 1"),
        (["v.npy", "--thresholds", "nan"], "finite"),
        (["v.npy"], "v.npy: cannot be read"),
        (["--bench", "sim:tes", "--column", "a"], "--column goes with a file"),
        (["--bench", "sim:tes", "--triggers", 10**9], "triggers must be"),
        (["--bench", "sim:ideal"], "gives no pulse values"),
    ],
)
def test_bad_input_is_refused(cli, arguments, cause):
    outcome = cli("pulses", *arguments)
    assert outcome.status == 2 and cause in outcome.err
    assert not Path("pulses").exists()
