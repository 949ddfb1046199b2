"""Readout files, and bench and tags files that name them."""

import json

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from drivers import BucketResponse, Config
from drivers.readout import HasReadout
from labctl.bench.bench import load_bench, rebuilt, reloaded
from labctl.errors import InputError
from labctl.files.readouts import ReadoutFile, read_readout, write_readout
from labctl.files.recordings.reader import load_rules
from labctl.files.settings import Document

READOUT = [[0.98, 0.08, 0.0, 0.0], [0.02, 0.9, 0.08, 0.0], [0.0, 0.02, 0.92, 1.0]]
STD = [[0.001, 0.002, 0.0, 0.0], [0.001, 0.003, 0.002, 0.0], [0.0, 1e-05, 0.002, 0.0]]
LEARNED = ReadoutFile(readout=READOUT, readout_std=STD, thresholds=(0.5, 1.4))
BENCH = """\
[chip]
driver = "sim-mesh"
[detector]
driver = "sim-buckets"
[[detector.buckets]]
readout = "a.toml"
[[detector.buckets]]
{second}
"""


def as_text(matrix, delimiter=",", mark="."):
    return "\n".join(delimiter.join(str(x).replace(".", mark) for x in row) for row in matrix)


def save_workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["reading", "n = 0", "n = 1", "n = 2", "n = 3"])
    for reading, row in enumerate(READOUT):
        book.active.append([reading, *row])
    book.save(path)


@pytest.fixture
def folder(tmp_path):
    write_readout(tmp_path / "a.toml", LEARNED, ["A remark\nof two lines"])
    return tmp_path


def bench_in(folder, second=""):
    (folder / "bench.toml").write_text(BENCH.format(second=second))
    return load_bench(folder / "bench.toml")


def test_a_written_file_is_read_back_exactly(folder):
    assert read_readout(folder / "a.toml") == LEARNED


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.csv", lambda path: path.write_text(as_text(READOUT))),
        ("b.csv", lambda path: path.write_text(as_text(READOUT, ";", ","), encoding="utf-16")),
        ("c.csv", lambda path: path.write_text(",0,1,2,3\n" + as_text(
            [[k, *row] for k, row in enumerate(READOUT)]))),
        ("a.json", lambda path: path.write_text(json.dumps(READOUT))),
        ("b.json", lambda path: path.write_text(json.dumps({"readout": READOUT, "peaks": []}))),
        ("a.npy", lambda path: np.save(path, READOUT)),
        ("a.mat", lambda path: savemat(path, {"readout": READOUT, "other": np.eye(2)})),
        ("a.xlsx", save_workbook),
    ],
)  # fmt: skip
def test_a_plain_matrix_gives_the_readout_alone(tmp_path, name, save):
    save(tmp_path / name)
    assert read_readout(tmp_path / name) == ReadoutFile(readout=READOUT)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", as_text(np.transpose(READOUT)), "transpose it"),
        ("a.csv", "no numbers here", "found no matrix"),
        ("a.csv", "1,nan\n0,1", "finite real numbers"),
        ("a.toml", "thresholds = [1]", "no key readout"),
        ("a.toml", f"readout = {READOUT}\nthresholds = [1]", "needs 2 thresholds"),
        ("a.toml", f"readout = {READOUT}\nthresholds = [1, 1]", "all rise or all fall"),
        ("a.toml", f"readout = {READOUT}\nstd = 1", "std: unknown key"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        read_readout(tmp_path / name)


def test_a_bench_holds_the_numbers_of_its_readout_files(folder):
    (folder / "b.csv").write_text(as_text(READOUT))
    np.save(folder / "std.npy", STD)
    bench = bench_in(folder, 'readout = "b.csv"\nreadout_std = "std.npy"')
    for name in ("a.toml", "b.csv", "std.npy"):
        (folder / name).unlink()
    for bucket in rebuilt(bench).settings()["detector"]["buckets"]:
        assert (bucket["readout"], bucket["readout_std"]) == (READOUT, STD)


def test_stated_errors_come_before_the_files(folder):
    bench = bench_in(folder, 'readout = "a.toml"\nreadout_std = 0.01')
    assert bench.detector.response[1].readout_std == 0.01


def test_a_changed_readout_file_is_a_changed_bench(folder):
    bench = bench_in(folder)
    assert reloaded(bench) is bench
    write_readout(folder / "a.toml", ReadoutFile(readout=np.eye(2)))
    assert reloaded(bench).detector.response[0].readout == ((1, 0), (0, 1))


def test_a_missing_file_is_named_with_the_key_that_names_it(folder):
    with pytest.raises(InputError, match=r"bench.toml.*buckets.1.readout: .*b.toml: cannot be"):
        bench_in(folder, 'readout = "b.toml"')


def test_a_tags_file_names_a_readout_too(folder):
    (folder / "tags.toml").write_text(
        'window_ps = 1000\n[[buckets]]\nchannels = [1, 2]\nkind = "number"\nreadout = "a.toml"\n'
        "[[buckets]]\nchannels = [3]\n"
    )
    assert load_rules(folder / "tags.toml").buckets[0].readout == LEARNED.readout


class PulseBucket(Config, HasReadout):
    thresholds: list[float] | None = None


class OwnConfig(Config):
    readout: str = "fast"
    pulses: list[PulseBucket] = []  # noqa: RUF012
    plain: BucketResponse | None = None


def own_config(folder, **table):
    return Document("bench", {}, folder=folder).check(OwnConfig, table)


def test_a_labs_own_buckets_get_what_they_take(folder):
    named = {"readout": "a.toml"}
    config = own_config(folder, readout="slow", pulses=[named], plain=named)
    assert config.readout == "slow"
    assert config.pulses[0].thresholds == [0.5, 1.4]
    assert config.plain.readout == READOUT


def test_stated_thresholds_must_be_the_files(folder):
    own_config(folder, pulses=[{"readout": "a.toml", "thresholds": [0.5, 1.4]}])
    with pytest.raises(InputError, match=r"holds for the thresholds \[0.5, 1.4\]"):
        own_config(folder, pulses=[{"readout": "a.toml", "thresholds": [0.5, 1.5]}])
