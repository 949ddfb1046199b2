"""Finding the heater sources and switches in a bench file, however much else in it is broken."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from drivers import Chip, Device, HeaterSource, Switch
from drivers.heating.limits import RAMP_STEP_S, SLEW_KEYS, Pace
from drivers.heating.outputs import Outputs
from drivers.registry import find_driver
from labctl.bench.bench import Bench, Policy, preset_document
from labctl.errors import InputError
from labctl.files.named_files import with_named_files
from labctl.formats.text import read_text
from labctl.formats.toml_text import parse_toml

_NOT_NEEDED = ("detector", "meters", "actuators")
# In V/s or mA/s, if the file has no usable slew limit. It is a compromise: faster is harder on the
# chip, and slower leaves the heaters on for longer.
_FALLBACK_SLEW = 5.0
# Only so many of a table's lines are tried as its broken one, since each try parses the file.
_MAX_LINES_TRIED = 200


@dataclass
class Salvaged:
    """The devices of the bench `name` that could be built.

    `problems` name what could not be built and may still be on; `remarks`, harmless mistakes.
    """

    name: str
    simulated: bool = False
    devices: dict[str, Device] = field(default_factory=dict)
    limits: dict[str, Any] = field(default_factory=dict)
    hang_timeout_s: float = 0.0
    problems: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def own_chip(self) -> Chip | None:
        """The chip, if it has a lab's own driver, which makes its sources safe itself."""
        chip = self.devices.get("chip")
        return chip if isinstance(chip, Chip) and chip.keeps_own_limits else None

    def outputs(self) -> list[Outputs]:
        """Every output of each heater source, whichever of them the chip is said to use."""
        sources = [device for device in self.devices.values() if isinstance(device, HeaterSource)]
        return [] if self.own_chip else [Outputs(s, None, self._pace(s)) for s in sources]

    def others(self) -> list[Device]:
        """The devices that are made safe through their own drivers."""
        kinds = HeaterSource | Chip | Switch if self.own_chip else Switch
        return [device for device in self.devices.values() if isinstance(device, kinds)]

    def _pace(self, source: HeaterSource) -> Pace:
        key = SLEW_KEYS[source.config.drive]
        slew, pause_s = self.limits.get(key), self.limits.get("ramp_step_s")
        if not (isinstance(slew, int | float) and 1e-3 <= slew < 1e12):
            slew = _FALLBACK_SLEW
            self.remarks.append(f"chip.limits.{key} is not usable, so {slew:g} is taken")
        if not (isinstance(pause_s, int | float) and 1e-4 <= pause_s <= 1):
            pause_s = RAMP_STEP_S
        return Pace(slew * pause_s, pause_s)


def salvage(source: Bench | str | Path) -> Salvaged:
    """Build each device on its own. A table counts by its driver, even under a misspelt name."""
    if isinstance(source, Bench):
        found = Salvaged(source.name, source.file.simulated, dict(source.devices))
        found.limits = source.file.chip.get("limits", {})
        return found
    document = preset_document(source)
    found = Salvaged(str(source if document else Path(source).resolve()))
    tables = document.tables if document else _readable_tables(Path(source), found)
    found.simulated = tables.get("simulated") is True
    with suppress(LookupError, TypeError, ValueError):
        found.limits = dict(tables["chip"]["limits"])
    with suppress(LookupError, TypeError, ValueError):
        policy = Policy(hang_timeout_s=tables["acquisition"]["hang_timeout_s"])
        found.hang_timeout_s = policy.hang_timeout_s
    for place, table in _device_tables(tables):
        try:
            driver = find_driver(str(table.get("driver")).lower(), Device)  # type: ignore[type-abstract]
            # Heaters that labctl drives are zeroed through their sources, without their chip.
            is_own_chip = issubclass(driver, Chip) and driver.keeps_own_limits
            if is_own_chip or issubclass(driver, HeaterSource | Switch):
                found.devices[place] = driver(_config(driver, table, place, found))
        except Exception as error:
            cause = error.errors()[0] if isinstance(error, ValidationError) else None
            reason = f"{'.'.join(map(str, cause['loc']))}: {cause['msg']}" if cause else error
            found.problems.append(f"{place} cannot be used ({reason})")
    for device in found.devices.values():
        with suppress(Exception):
            device.attach(found.devices)
    if not any(isinstance(device, HeaterSource | Chip) for device in found.devices.values()):
        found.problems.append("the file names no heater source that can be used")
    return found


def _device_tables(tables: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    for name, value in tables.items():
        listed = value if isinstance(value, list) else [value]
        for number, table in enumerate(listed, start=1):
            is_device = isinstance(table, dict) and ("driver" in table or name == "heaters")
            if is_device and name not in _NOT_NEEDED:
                yield f"{name}.{number}" if isinstance(value, list) else name, table


def _config(driver: type[Device], table: dict[str, Any], place: str, found: Salvaged) -> Any:
    """The table's settings, with the default for each that is unknown or wrong."""
    settings = {key: value for key, value in table.items() if key != "driver"}
    # The name of a file that cannot be used stays, and so counts as a wrong setting.
    with suppress(InputError):
        settings = with_named_files(driver.config_model, settings, Path(found.name).parent)
    try:
        return driver.config_model.model_validate(settings)
    except ValidationError as error:
        bad = {problem["loc"][0] for problem in error.errors() if problem["loc"]} & set(settings)
        found.remarks += [f"{place}.{key} is not usable, and is left out" for key in sorted(bad)]
        return driver.config_model.model_validate({k: settings[k] for k in settings.keys() - bad})


def _readable_tables(path: Path, found: Salvaged) -> dict[str, Any]:
    """Parse the file. An invalid table loses one line if that mends it, or else is dropped."""
    text, kept = read_text(path, limit_mb=4), ""
    if _parses(text):
        return parse_toml(text, str(path))
    for section in re.split(r"(?m)^(?=[ \t]*\[+[ \t]*[A-Za-z])", text):
        lines = section.splitlines(keepends=True)
        first = int(section.lstrip().startswith("["))
        shortened = (
            "".join(lines[:i] + lines[i + 1 :])
            for i in range(first, min(len(lines), _MAX_LINES_TRIED))
        )
        usable = next((each for each in (section, *shortened) if _parses(kept + each)), None)
        kept += usable or ""
        title = lines[0].strip() if first else "the top of the file"
        is_needed = re.search("heat|switch", title) and not re.match(r"\W*actuators\b", title)
        if usable is None and is_needed:
            found.problems.append(f"{title} is not valid TOML")
        elif usable != section:
            found.remarks.append(f"{title} is not valid TOML, and is used as far as it can be")
    return parse_toml(kept, str(path))


def _parses(text: str) -> bool:
    try:
        parse_toml(text, "")
    except InputError:
        return False
    return True
