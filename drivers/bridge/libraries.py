"""What differs between QCoDeS and PyMeasure: connecting, closing, and finding a parameter.

Classes are recognised by name, so that neither library has to be installed.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any
from uuid import uuid4

from drivers.bridge.values import Value
from drivers.errors import ConfigError


@dataclass(frozen=True)
class Parameter:
    """One setting or reading of an instrument.

    `get` or `set` is None where the library has none. `unit` is empty if none is stated.
    """

    get: Callable[[], Any] | None
    set: Callable[[Value], None] | None
    unit: str = ""


def is_subclass_by_name(kind: object, library: str, base: str) -> bool:
    """Whether the class `kind` is, or inherits from, the class named `base` in `library`."""
    bases = getattr(kind, "__mro__", ())
    return any(b.__name__ == base and b.__module__.startswith(f"{library}.") for b in bases)


def _is_qcodes(owner: object) -> bool:
    return is_subclass_by_name(type(owner), "qcodes", "InstrumentBase")


def _is_pymeasure(owner: object) -> bool:
    return is_subclass_by_name(type(owner), "pymeasure", "Instrument")


def connect(factory: Callable[..., Any], resource: str, library: str, timeout_s: float) -> Any:
    """Build and connect an instrument of QCoDeS or PyMeasure.

    Args:
        factory: An instrument class of either library, or a function of `resource` alone.
        resource: The VISA resource name.
        library, timeout_s: The VISA backend and its time-out, which only a class is given.
    """
    is_socket = resource.upper().endswith("::SOCKET")
    if is_subclass_by_name(factory, "qcodes", "VisaInstrument"):
        name = f"labctl_{uuid4().hex}"
        build = partial(factory, name, resource, visalib=library, timeout=timeout_s)
        return _without_clearing(build) if is_socket else build()
    if is_subclass_by_name(factory, "pymeasure", "Instrument"):
        link = {"visa_library": library, "timeout": 1000 * timeout_s}
        if not is_socket:
            return factory(resource, **link)
        # On a socket nothing else marks the end of a reply.
        adapters = import_module("pymeasure.adapters")
        adapter = adapters.VISAAdapter(resource, read_termination="\n", **link)
        return factory(adapter)
    instrument = factory(resource)
    if not (_is_qcodes(instrument) or _is_pymeasure(instrument)):
        raise ConfigError("the factory gave no instrument of QCoDeS or PyMeasure")
    return instrument


def _without_clearing(build: Callable[..., Any]) -> Any:
    """Build a QCoDeS instrument without VISA's device clear, if its class allows that.

    A new socket has nothing to clear, and pyvisa-py never returns from clearing a closed one.
    """
    try:
        return build(device_clear=False)
    except TypeError as error:
        if "device_clear" not in str(error):
            raise
    # This class does not take the keyword, or gives it a value itself.
    return build()


def disconnect(owner: Any) -> None:
    """Close an instrument or an adapter, even a half-built one. Any other object is left alone."""
    with suppress(Exception):
        if _is_qcodes(owner) or is_subclass_by_name(type(owner), "pymeasure", "Adapter"):
            owner.close()
        elif _is_pymeasure(owner):
            # Its `shutdown` may move an output, so only its connection is closed.
            owner.adapter.close()


def identity(instrument: Any) -> str:
    """Ask the instrument for its identity. The result is empty if it does not answer."""
    if not _is_qcodes(instrument):
        has_id = isinstance(getattr(type(instrument), "id", None), property)
        return str(instrument.id if has_id else instrument.name)
    said = ", ".join(str(part) for part in instrument.get_idn().values() if part)
    # QCoDeS hides a failed query and gives the object's name. That is an identity only if the
    # object has no connection to ask.
    has_connection = type(instrument).ask_raw is not import_module("qcodes").Instrument.ask_raw
    return "" if said == instrument.name and has_connection else said


def find_parameter(instrument: Any, name: str) -> Parameter:
    """The parameter `name`, which may follow the channels that lead to it, as in smua.volt."""
    *path, last = name.split(".")
    owner = instrument
    for step in path:
        parts = _parts(owner)
        if step not in parts:
            raise ConfigError(f"the instrument has no channel {step}; it has {sorted(parts)}")
        owner = parts[step]
    if last not in (known := _parameter_names(owner)):
        raise ConfigError(f"the instrument has no parameter {name}; it has {', '.join(known)}")
    if _is_qcodes(owner):
        own = owner.parameters[last]
        return Parameter(
            get=own.get if own.gettable else None,
            set=own.set if own.settable else None,
            unit=getattr(own, "unit", ""),
        )
    own = getattr(type(owner), last)
    return Parameter(
        get=partial(getattr, owner, last) if _has_command(own.fget, "get_command") else None,
        set=partial(setattr, owner, last) if _has_command(own.fset, "set_command") else None,
    )


def _has_command(accessor: Callable[..., Any] | None, argument: str) -> bool:
    """PyMeasure gives a one-way property both accessors, and one of them the command None."""
    if accessor is None:
        return False
    command = inspect.signature(accessor).parameters.get(argument)
    return command is None or command.default is not None


def _parts(owner: Any) -> dict[str, Any]:
    """The channels and submodules of an instrument or a channel, by name."""
    if not _is_qcodes(owner):
        own = {name: part for name, part in vars(owner).items() if not name.startswith("_")}
        outer = (getattr(owner, name, None) for name in ("adapter", "parent", "instrument"))
        left_out = {id(part) for part in outer}
        return {n: p for n, p in own.items() if id(p) not in left_out and _parameter_names(p)}
    parts: dict[str, Any] = {}
    for name, part in owner.submodules.items():
        parts |= {name: part} if _is_qcodes(part) else {each.short_name: each for each in part}
    return parts


def _parameter_names(owner: Any) -> list[str]:
    if _is_qcodes(owner):
        return list(owner.parameters)
    kind = type(owner)
    return [n for n in dir(kind) if n[0] != "_" and isinstance(getattr(kind, n, None), property)]
