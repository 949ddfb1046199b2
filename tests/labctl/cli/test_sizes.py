from pathlib import Path

import numpy as np
import pytest

import labctl
from calibration.chip.model import ChipModel
from calibration.mesh.named import rectangular
from labctl.display.text.words import toml_lines
from labctl.experiment import build_schedule
from sim_backend.presets import heater_chip_table
from tests.support.builders import experiment, write


def test_the_families_of_a_large_schedule_share_one_design():
    schedule = build_schedule(experiment(11, 3))
    assert len(np.unique(schedule.twins)) <= 2 * 11 * 10
    some = np.arange(0, len(schedule), 97)
    assert schedule.design(schedule.twins[some]) == pytest.approx(schedule.design(some), abs=1e-9)


def test_a_table_of_64_modes_stays_small():
    source = {"driver": "qontrol", "port": "socket://127.0.0.1:0"}
    tables = {"chip": heater_chip_table("large", 64), "heaters": [source]}
    detector = {"driver": "tdc1", "port": source["port"], "level": "TTL", "window_ps": 4000}
    tables["detector"] = detector | {"buckets": [{"channels": [1]}, {"channels": [2]}]}
    bench = write("bench.toml", "\n".join(toml_lines(tables)))
    rows = "".join(f"{channel},1000,50,{channel % 6}\n" for channel in range(64 * 63))
    table = write("heaters.csv", f"channel,resistance_ohm,power_2pi_mw,offset_rad\n{rows}")
    labctl.import_calibration(table, bench)
    labctl.export_calibration("last", "large.json")
    assert Path("large.json").stat().st_size < 300_000
    labctl.import_calibration("large.json", db="other.db")
    assert labctl.load_calibration(db="other.db").model.power_2pi_mw == pytest.approx(50)


def test_a_chip_without_crosstalk_gets_the_powers_of_the_general_way():
    rng = np.random.default_rng(0)
    ones, phases = np.ones(12), rng.uniform(0, 7, (20, 12))
    plain = ChipModel.from_heaters(
        rectangular(4), list(range(12)), ones, 40 + rng.random(12), rng.random(12)
    )
    general = plain.changed(rad_per_mw=plain.rad_per_mw + 1e-14)
    assert general.has_crosstalk and not plain.has_crosstalk
    powers = plain.powers_for(phases, 30 * ones)
    assert powers == pytest.approx(general.powers_for(phases, 30 * ones))
    assert plain.phases(powers) == pytest.approx(general.phases(powers))
    assert np.shape(general.model_dump()["rad_per_mw"]) == (12, 12)


def test_more_passes_than_an_analysis_could_hold_are_refused():
    with pytest.raises(labctl.InputError, match="give at most 5"):
        labctl.run(experiment(23, 2, shots=10, passes=1000))
