"""A whole bench of emulators, and the files that point the real drivers at it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from calibration.mesh.table import GivenLayout
from drivers import ConfigError, Setup
from labctl.bench.wiring import Ports
from labctl.display.text.words import toml_lines
from labctl.experiment import Experiment, StateSpec
from labctl.files.settings import Document
from labctl.formats.text import write_text
from sim_backend.chip.laser import probe_table
from sim_backend.chip.specimen import PLAIN, Specimen, SpecimenConfig
from sim_backend.detectors.lab_config import LabConfig
from sim_backend.emulators import tdc1
from sim_backend.emulators.meters import N774xEmulator, Pm100dEmulator
from sim_backend.emulators.qontrol import QontrolEmulator
from sim_backend.emulators.server import Emulator, Faults, Server
from sim_backend.emulators.switches import DiconEmulator, PolatisEmulator
from sim_backend.emulators.table import Clock, OpticalTable
from sim_backend.emulators.tagger import TaggerEmulator
from sim_backend.emulators.xpow import XpowEmulator
from sim_backend.presets import CHIP, SETTLE_S, SOURCE, detector_table, heater_chip_table
from sim_backend.pulse_benches import rise_time_table
from sim_backend.source.clicks import MAX_CHANNELS

Chip = Literal["plain", "realistic", "lab", "lab-buckets"]
Heaters = Literal["qontrol", "xpow"]
Detector = Literal["clicks", "rise-time"]
Meter = Literal["n774x", "pm100d"]

# A faster laser would give more time tags than the emulator can make in real time.
_LAB_PULSE_RATE_HZ = 1e7
HEADER = "# Written by `labctl sim serve`. The addresses hold only while it runs.\n"


class EmulatedBench:
    """A set of emulators on one optical table. They stop at the end of a `with` block.

    Args:
        experiment: The source emits its state, and the chip has twice its modes.
        chip: A "plain" chip is wholly described by `heater_table`; a "realistic" one has to be
            calibrated. "lab" and "lab-buckets" put the latter on the bench of those presets.
        specimen: The seed of the chip's and the detectors' imperfections.
        layout: The chip's layout. A table's channels are outputs of the heater source, from 0.
        heaters, meter: The models of the heater source and of the power meter.
        detector: "rise-time" puts two nanowires on a time tagger in place of the TDC1.
        faults: For each kind of fault in `server.KINDS`, the chance that it spoils a reply.
        pty: Whether the serial instruments are on pseudo-terminals, rather than on sockets.
        seed: The seed of the noise and of the faults.
        timeout_s: The drivers' time-out. A late reply takes one and a half times as long.
        clock: The instruments' clock; real time by default.

    Attributes:
        servers: The server of each instrument, by name.
        tables: The tables of the bench file that points the drivers at those servers.
    """

    def __init__(
        self,
        experiment: Experiment,
        *,
        chip: Chip = "plain",
        specimen: int = 0,
        layout: GivenLayout = "rectangular",
        heaters: Heaters = "qontrol",
        meter: Meter = "n774x",
        detector: Detector = "clicks",
        faults: Mapping[str, float] | None = None,
        pty: bool = False,
        seed: int = 0,
        timeout_s: float = 1.0,
        clock: Clock | None = None,
    ) -> None:
        emitted = experiment.source_state()
        is_lab = chip.startswith("lab")
        max_modes = MAX_CHANNELS // 2 if chip == "lab" else 13
        if emitted is None or experiment.modes > max_modes:
            raise ConfigError(
                "the emulators need an experiment with a [state] or a [preparation], "
                f"and M up to {max_modes}"
            )
        if is_lab and detector != "clicks":
            raise ConfigError("the labs have click detectors: choose a plain or a realistic chip")
        modes = 2 * experiment.modes
        truth: dict[str, Any] = {"modes": modes, "specimen": specimen, "layout": layout}
        if chip == "plain":
            truth |= PLAIN
        # Calibrations are stored by this name, so chips of different layouts must not share it.
        kind = layout if isinstance(layout, str) else "table"
        suffix = "" if kind == "rectangular" else f"-{kind}"
        chip_table = heater_chip_table(f"emulated-{chip}-{modes}-{specimen}{suffix}", modes, layout)
        if is_lab:
            # The emulators run in real time, so this chip is quicker than the preset's.
            time_scale = chip_table["settle_s"] / SETTLE_S
            times = {key: time_scale * CHIP[key] for key in ("thermal_time_s", "tail_time_s")}
            truth |= CHIP | times
        state = emitted.model_dump(exclude_none=True)
        setup = Setup(Ports().wiring(experiment.modes), experiment.photons, state)
        true_chip = Specimen(Document("the emulated chip", truth).check(SpecimenConfig, truth))
        self.table = OpticalTable(true_chip, setup, seed, clock or Clock())
        self.servers: dict[str, Server] = {}
        self._faults = faults or {}
        self._pty = pty
        self._timeout_s = timeout_s
        source = QontrolEmulator(self.table) if heaters == "qontrol" else XpowEmulator(self.table)
        self.tables: dict[str, Any] = {
            "simulated": True,
            "chip": chip_table,
            "heaters": [self._serial("heaters", heaters, source) | {"first_channel": 0}],
            "detector": self._detector(detector, chip, specimen),
            "laser_switch": self._serial(
                "laser_switch", "dicon", DiconEmulator(self.table, "laser")
            )
            | {"settle_s": 0.0},
            "probe": probe_table(modes, reference=not is_lab) | {"detector_events": 60_000},
            "source": _source_table(emitted) if is_lab else {"stabilised_path": True},
            "acquisition": {"retries": 8, "retry_wait_s": 0.1, "min_click_rate_hz": 5000.0},
        }
        if is_lab:
            self.tables["calibration"] = {"events": 1000, "target_error": 0.005, "pass_error": 0.01}
            self.tables["acquisition"]["min_click_rate_hz"] = 60_000.0
        self._add_meters(meter, modes)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for server in self.servers.values():
            server.close()

    def _serve(self, name: str, emulator: Emulator, pty: bool) -> Server:
        seed = 100 * self.table.seed + len(self.servers)
        self.servers[name] = Server(
            emulator, Faults(self._faults, seed, 1.5 * self._timeout_s), pty
        )
        return self.servers[name]

    def _serial(self, name: str, driver: str, emulator: Emulator) -> dict[str, Any]:
        port = self._serve(name, emulator, self._pty).port
        return {"driver": driver, "port": port, "timeout_s": self._timeout_s}

    def _visa(self, name: str, driver: str, emulator: Emulator) -> dict[str, Any]:
        resource = self._serve(name, emulator, False).resource
        return {"driver": driver, "resource": resource, "timeout_s": self._timeout_s}

    def _detector(self, detector: Detector, chip: Chip, specimen: int) -> dict[str, Any]:
        if detector == "rise-time":
            return self._nanowires(specimen)
        return self._tagger(chip, specimen) if chip.startswith("lab") else self._tdc1(chip)

    def _nanowires(self, specimen: int) -> dict[str, Any]:
        """The bench file gets the delays, thresholds and readouts that a lab would have found."""
        table = rise_time_table(specimen)
        table.pop("driver")
        # The tagger sends a sync tag for every pulse, in real time.
        source = {"pulse_rate_hz": tdc1.PULSE_RATE_HZ}
        emulator = TaggerEmulator(self.table, LabConfig.model_validate(table | {"source": source}))
        table.pop("truth")
        return self._serial("detector", "sim-tagger", emulator) | {"gate_s": 0.05} | table

    def _tdc1(self, chip: Chip) -> dict[str, Any]:
        link = self._serial("detector", "tdc1", tdc1.Tdc1Emulator(self.table))
        return link | _tdc1_settings(declared=chip == "plain")

    def _tagger(self, chip: Chip, specimen: int) -> dict[str, Any]:
        """The bench file gets the wiring alone. The emulator keeps the detectors' true values."""
        table = detector_table(self.table.specimen.modes, specimen, merged=chip == "lab-buckets")
        table.pop("driver")
        table["source"]["pulse_rate_hz"] = _LAB_PULSE_RATE_HZ
        detectors = LabConfig.model_validate(table)
        link = self._serial("detector", "sim-tagger", TaggerEmulator(self.table, detectors))
        return link | {
            "window_ps": detectors.window_ps,
            "gate_s": 0.05,
            "buckets": table["buckets"],
        }

    def _add_meters(self, meter: Meter, modes: int) -> None:
        light = {"wavelength_nm": 1550.0, "averaging_s": 0.003}
        if meter == "n774x":
            self.tables["meters"] = [
                self._visa(f"meter{first // 8}", meter, N774xEmulator(self.table, first))
                | {**light, "ports": list(range(1, min(modes - first, 8) + 1))}
                for first in range(0, modes, 8)
            ]
            return
        self.tables["meters"] = [self._visa("meter0", meter, Pm100dEmulator(self.table)) | light]
        switch = self._visa("meter_switch", "polatis", PolatisEmulator(self.table, "meter"))
        self.tables["meter_switch"] = switch | {"common": 1, "settle_s": 0.0}
        self.tables["probe"]["outputs"] = [PolatisEmulator.SIZE + 1 + i for i in range(modes)]

    def write(self, path: Path) -> Path:
        """Write the bench file."""
        write_text(path, HEADER + "\n".join(toml_lines(self.tables)) + "\n")
        return path

    def heater_table(self) -> str:
        """The CSV of each heater's true resistance, 2 pi power and phase offset."""
        chip = self.table.specimen
        channels = chip.config.source_outputs()
        rows = zip(channels, chip.resistance_ohm, chip.power_2pi_mw, chip.offset_rad, strict=True)
        lines = [f"{i},{ohm:.4f},{mw:.5f},{rad:.6f}\n" for i, ohm, mw, rad in rows]
        return "".join([HEADER, "channel,resistance_ohm,power_2pi_mw,offset_rad\n", *lines])


def _source_table(emitted: StateSpec) -> dict[str, Any]:
    """The [source] table. It lists each photon's input only for a plain Fock state."""
    if emitted.fock is None or emitted.has_unitary or emitted.white:
        return {"kind": SOURCE["kind"]}
    inputs = [port for port, photons in enumerate(emitted.fock) for _ in range(photons)]
    return {"kind": SOURCE["kind"], "inputs": inputs}


def _tdc1_settings(declared: bool) -> dict[str, Any]:
    """The TDC1's keys. If `declared`, they give the true efficiencies, dark rates and delays."""
    buckets: list[dict[str, Any]] = [{"channels": [1, 2]}, {"channels": [3, 4]}]
    settings = {"level": "TTL", "window_ps": 4000, "gate_s": 0.05, "buckets": buckets}
    if declared:
        for bucket, efficiency in zip(buckets, tdc1.EFFICIENCY, strict=True):
            bucket.update(efficiency=efficiency, dark_rate_hz=tdc1.DARK_RATE_HZ)
        settings["delays_ps"] = {str(i): -ps for i, ps in enumerate(tdc1.CABLES_PS, start=1)}
    return settings
