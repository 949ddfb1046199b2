"""Reading a calibration that was exported as JSON, and may have been edited or damaged since."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic_core import from_json

from calibration.chip.model import ChipModel
from calibration.mesh.layout import MAX_PARTS
from calibration.mesh.named import NAMES, named_layout
from calibration.record import FORMAT, Calibration, require_in_range
from labctl.errors import InputError
from labctl.files.settings import Document
from labctl.formats.text import read_text

_MODELS = ("model", "laser_model")


def read_calibration(path: Path) -> Calibration:
    """The calibration in a file, if each of its values is one that a calibration can have."""
    text = read_text(path)
    try:
        # Unlike `json`, this names the place of too deep a nesting or too long an integer.
        content = from_json(text)
    except ValueError as error:
        raise InputError(f"{path}: not valid JSON: {error}") from error
    file_format = content.get("format") if isinstance(content, dict) else None
    if isinstance(file_format, int) and file_format > FORMAT:
        raise InputError(f"{path} has format {file_format!s:.20}, from a newer labctl; upgrade")
    for key in _MODELS:
        _require_few_parts(path, content, key)
    calibration = Document(str(path), {}).check(Calibration, content)
    try:
        require_in_range(calibration)
        _require_own_name(calibration.model)
        _require_real_heaters(calibration)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
    return calibration


def _require_few_parts(path: Path, content: Any, key: str) -> None:
    """Refuse a huge layout before its validation, which would take a minute."""
    for parts in ("heaters", "couplers"):
        # Content of another shape is left for the validation to explain.
        with suppress(LookupError, TypeError):
            if (count := len(content[key]["layout"][parts])) > MAX_PARTS:
                cause = f"{count:,} are past the limit of {MAX_PARTS:,}"
                raise InputError(f"{path}: {key}.layout.{parts}: {cause}")


def _require_own_name(model: ChipModel) -> None:
    name = model.layout.name
    if name is not None and (name not in NAMES or named_layout(name, model.modes) != model.layout):
        raise ValueError(f"model.layout: its parts are not those of a layout named {name!r:.40}")


def _require_real_heaters(calibration: Calibration) -> None:
    heaters = range(len(calibration.model.layout.heaters))
    swept = [fringe.heater for fringe in calibration.fringes]
    for key, listed in (("model.dead", calibration.model.dead), ("fringes", swept)):
        if unknown := [heater for heater in listed if heater not in heaters]:
            raise ValueError(f"{key}: the layout has no heater {unknown[0]}")
