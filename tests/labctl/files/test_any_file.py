"""Seeded properties of the readers that have none elsewhere."""

import gzip
import json
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import drivers
import labctl
from calibration.mesh.named import rectangular
from labctl import InputError
from labctl.experiment import build_schedule
from labctl.files import exported, transfers
from labctl.files.heaters import read_heater_table
from labctl.files.settings import load_experiment
from tests.support.builders import ROOT, damaged, experiment, unpack, write

seeds = st.integers(0, 10**6)
SAVES = {
    "h.csv": lambda table: table.to_csv("h.csv"),
    "h.txt": lambda table: table.to_csv("h.txt", sep=";", decimal=",", encoding="utf-16"),
    "h.csv.gz": lambda table: table.to_csv("h.csv.gz", index=False),
    "h.xlsx": lambda table: table.to_excel("h.xlsx", startrow=2, startcol=1),
}


@given(seeds, st.sampled_from(list(SAVES)), st.integers(1, 6))
def test_a_heater_table_comes_back_in_any_order_and_form(seed, name, decimals):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "channel": np.arange(12),
            "resistance_ohm": rng.uniform(50, 5000, 12),
            "power_2pi_mw": rng.uniform(20, 800, 12),
            "offset_rad": rng.uniform(-6, 6, 12),
        }
    ).round(decimals)
    SAVES[name](table.iloc[rng.permutation(12), rng.permutation(4)])
    model = read_heater_table(Path(name), rectangular(4), list(range(12)))
    found = np.c_[model.resistance_ohm, model.power_2pi_mw, model.offset_rad]
    assert np.allclose(found, table.to_numpy()[:, 1:], rtol=1e-12)


@settings(max_examples=100)
@given(seeds)
def test_damaged_transfer_matrices_are_read_rightly_or_refused(seed):
    matrices = np.random.default_rng(0).normal(size=(2, 4, 2))
    np.savez_compressed("t.npz", transfer=matrices)
    with suppress(InputError):
        path = damaged(Path("t.npz"), seed)
        file = transfers.transfers_in(path, transfers.open_arrays(path), 2)
        found = file.by_configuration(build_schedule(experiment(2, 1)), [0, 1], 4)
        assert np.array_equal([found[0], found[1]], matrices)


@settings(max_examples=100)
@given(seeds)
def test_a_damaged_experiment_is_read_or_refused_cleanly(seed):
    path = write("e.toml", (ROOT / "examples/noon.toml").read_text(encoding="utf-8"))
    with suppress(InputError):
        assert load_experiment(damaged(path, seed)).modes > 1


@given(seeds)
def test_a_damaged_calibration_is_read_or_refused_cleanly(seed):
    with suppress(InputError):
        assert labctl.import_calibration(damaged(unpack("calibration.json"), seed)).calibration


@given(seeds)
def test_a_damaged_record_is_replayed_or_refused_cleanly(seed):
    record = json.loads((ROOT / "tests/drivers/records/emulated-format-1.json").read_text())
    record["devices"] = {"meters.1": record["devices"]["meters.1"]}
    path = damaged(write("r.json", json.dumps(record)), seed)
    try:
        drivers.replay(path)
    except drivers.ConfigError:
        pass
    except AssertionError as error:
        # `replay` reports by this type that a driver departs from the record, as it may from a
        # damaged one. Any other failed assertion is a fault, also one inside the driver's call.
        departs = re.match(r".+, call \d+ \(\w+\): it (was|sent|did not send) ", str(error))
        is_intact = path.read_bytes() == json.dumps(record).encode()
        if is_intact or not departs or "AssertionError" in str(error):
            raise


def test_each_limit_counts_the_unpacked_size(monkeypatch):
    packed = gzip.compress(b" " * 2**20, 1) * 65
    for name, read in (
        ("e.toml", load_experiment),
        ("c.json", labctl.import_calibration),
        ("t.csv.gz", lambda path: labctl.import_counts(path, 3, 2)),
        ("h.csv.gz", lambda path: read_heater_table(path, rectangular(2), [0, 1])),
    ):
        Path(name).write_bytes(packed)
        with pytest.raises(InputError, match="unpacked, the file is past the limit"):
            read(Path(name))
    monkeypatch.setattr(exported, "MAX_UNPACKED_MB", 1)
    np.savez_compressed("t.npz", transfer=np.ones((2, 4, 2)), more=np.zeros(2**18))
    with pytest.raises(InputError, match="unpacked, the file is past the limit"):
        transfers.open_arrays(Path("t.npz"))
