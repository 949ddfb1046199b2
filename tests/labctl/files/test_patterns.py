import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import labctl
from drivers import BucketResponse, Counts, Detector
from drivers.tags.rules import TagRules
from labctl import Experiment
from tests.support.builders import haar, matrix, write
from tests.support.lab import photon_pair, pulls, true_rho_hw
from tests.support.shared import database_after, done_once

UNITARY = haar(3, 3)
CHANNELS = """window_ps = 2000
buckets = [
  { channels = [1, 2, 3], outputs = [0, 1, 2], efficiency = [0.6, 0.8, 0.7] },
  { channels = [4, 5, 6], outputs = [3, 4, 5], efficiency = [0.9, 0.7, 0.8] },
]
"""
IMPORT = ("import", "clicks.csv", "--modes", 3, "--photons", 2, "--tags", "tags.toml")


@pytest.fixture
@done_once
def result():
    """A run on a perfect chip with a detector on each output, exported as clicks.csv."""
    write("tags.toml", CHANNELS)
    bench = f'[chip]\ndriver = "sim-mesh"\n[detector]\ndriver = "sim-clicks"\n{CHANNELS}'
    asked = Experiment(modes=3, photons=2, shots=500, passes=2, preparation=photon_pair(UNITARY))
    found = labctl.run(asked, write("bench.toml", bench), seed=1)
    labctl.export(1, "clicks.csv", patterns=True)
    return found


def test_the_bucket_histogram_is_the_sum_of_the_patterns(result):
    assert np.abs(pulls(result, true_rho_hw(UNITARY, 1))).max() < 4
    labctl.export(1, "run.json")
    exported = json.loads(Path("run.json").read_text())
    summed = {}
    for row in exported["patterns"]:
        outcome = (row["pattern"] % 8).bit_count(), (row["pattern"] // 8).bit_count()
        key = (row["k"], row["l"], row["r"], row["m"], *outcome)
        summed[key] = summed.get(key, 0) + row["count"]
    assert summed == {tuple(row.values())[:-1]: row["count"] for row in exported["counts"]}
    assert matrix(exported["transfers"][0]["transfer"]).shape == (6, 3)


@pytest.mark.parametrize("name", ["run.npz", "matrices.npy"])
def test_patterns_and_matrices_come_back_as_the_same_result(name, result, cli):
    labctl.export(1, "run.npz")
    with np.load("run.npz") as stored:
        assert stored["pattern_count"].sum() == stored["count"].sum()
        order = np.lexsort(stored["transfer_labels"].T[::-1])
        np.save("matrices.npy", stored["transfer"][order])
    assert cli(*IMPORT, "--transfer", name).status == 0
    assert labctl.analyze(2).rho_hw == pytest.approx(result.rho_hw, abs=1e-5)
    labctl.export(2, "again.csv", patterns=True)
    assert Path("again.csv").read_text() == Path("clicks.csv").read_text()


def test_an_archive_and_netcdf_hold_them_too(result):
    labctl.export(1, "run.labctl")
    labctl.import_archive("run.labctl", db="laptop.db")
    assert labctl.analyze(db="laptop.db").rho_hw == pytest.approx(result.rho_hw)
    labctl.export(1, "again.csv", patterns=True, db="laptop.db")
    assert Path("again.csv").read_text() == Path("clicks.csv").read_text()
    labctl.export(1, "run.nc")
    assert b"pattern_count" in Path("run.nc").read_bytes()


def test_patterns_without_matrices_are_analysed_with_a_warning(result, cli):
    assert cli(*IMPORT).status == 0
    assert "needs the chip's transfer matrices" in " ".join(labctl.analyze(2).warnings)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("0,1,0,0,1,0,64,5", "no bit mask of 6 channels"),
        ("0,1,0,0,2,0,9,5", "pattern 9 gives 1"),
        ("0,1,0,0,0,0,0,5", "duplicate of line 2"),
    ],
)
def test_a_wrong_row_is_named_and_nothing_is_stored(row, cause, result, cli):
    lines = Path("clicks.csv").read_text().splitlines()
    write("clicks.csv", "\n".join([*lines, row]))
    done = cli(*IMPORT)
    assert (done.status, len(labctl.runs())) == (2, 1)
    assert cause in done.err
    assert f"clicks.csv, line {len(lines) + 1}" in done.err


@pytest.mark.parametrize(
    ("matrices", "cause"),
    [
        (np.ones((48, 3, 6)), "the shape is"),
        (np.ones((47, 6, 3)), "47 matrices"),
        (np.zeros((48, 6, 3)), "all zero"),
        (np.full((48, 6, 3), np.nan), "finite"),
    ],
)
def test_wrong_matrices_are_refused(matrices, cause, result, cli):
    np.save("matrices.npy", matrices)
    done = cli(*IMPORT, "--transfer", "matrices.npy")
    assert (done.status, len(labctl.runs())) == (2, 1)
    assert cause in done.err


def test_a_table_of_patterns_needs_its_channels(result, cli):
    done = cli(*IMPORT[:-2])
    assert done.status == 2
    assert "--tags" in done.err


def test_a_run_of_bucket_sums_has_no_patterns_to_export(cli):
    shutil.copy(database_after("demo"), "labctl.db")
    assert "only bucket sums" in cli("export", 1, "clicks.csv", "--patterns").err


@pytest.mark.parametrize(
    ("first", "cause"),
    [
        ({"outputs": [0]}, "outputs lists 1 values for 2 channels"),
        ({"outputs": [0, 2]}, "must be in the same bucket"),
        ({"efficiency": [0.5, 1.5]}, "at most 1"),
        ({"outputs": [0, 1], "kind": "number"}, "cannot differ"),
    ],
)
def test_impossible_wiring_is_refused(first, cause):
    buckets = [{"channels": [1, 2], **first}, {"channels": [3], "outputs": [2]}]
    with pytest.raises(ValueError, match=cause):
        TagRules(buckets=buckets, window_ps=1000)


def test_a_driver_that_knows_only_bucket_sums_is_still_a_detector():
    class Counter(Detector):
        response = (BucketResponse(0.8, 1e-4, 4), BucketResponse(0.7))

        def identify(self):
            return "counter"

        def count(self, exposure):
            return Counts({(1, 1): 5}, 1.0)

    first, second = Counter(Counter.config_model()).describe_buckets()
    assert (first.efficiency, first.dark_counts, first.detectors) == (0.8, 1e-4, 4)
    assert (second.efficiency, second.channels, second.is_merged) == (0.7, None, True)


def test_single_outputs_that_are_described_as_merged_are_found_out(result, cli):
    write(
        "tags.toml", "window_ps = 2000\nbuckets = [{channels = [1, 2, 3]}, {channels = [4, 5, 6]}]"
    )
    assert cli(*IMPORT).status == 0
    assert "give `outputs` in the bench file" in " ".join(labctl.analyze(2).warnings)
