"""Opening a bench, and leaving it safe by every way out."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from drivers import BenchError, Device, InstrumentFault, Switch
from drivers.errors import Untouched
from labctl.acquire.bench import Bench
from labctl.acquire.lock import holding
from labctl.acquire.signals import Stop, stop_signals

_INTERRUPTS_OUTLASTED = 20


@contextmanager
def held(bench: Bench, names: list[str], purpose: str) -> Iterator[None]:
    """Hold the bench. However the block ends, the devices `names` are left safe, and all closed."""
    addresses = [device.address for device in bench.devices.values() if device.address]
    with holding(addresses, purpose), stop_signals() as stop:
        cause: BaseException | None = None
        try:
            yield
        except BaseException as error:
            cause = error
            raise
        finally:
            stop.shielded = True
            _shut_down(bench, names, stop, cause)


def open_devices(bench: Bench, names: Iterable[str]) -> dict[str, str]:
    """Open those devices, and return what each says it is."""
    identities = {}
    for name in names:
        with bench.blamed(), _named(name):
            bench.devices[name].open()
            identities[name] = bench.devices[name].identify()
    return identities


def reconnect(bench: Bench, identities: dict[str, str]) -> None:
    """Open those devices afresh. Each must be what it was, or else fills in its empty identity."""
    for name in reversed(identities):
        _close(bench.devices[name])
    for name, found in open_devices(bench, identities).items():
        if identities[name] not in (found, ""):
            raise InstrumentFault(f"{name} was {identities[name]!r} and is now {found!r}")
        identities[name] = found


@contextmanager
def _named(name: str) -> Iterator[None]:
    try:
        yield
    except InstrumentFault as error:
        raise InstrumentFault(f"{name}: {error}") from error


def _close(device: Device) -> None:
    with suppress(Exception):
        device.close()


def _park(switch: Switch) -> None:
    try:
        switch.park()
    except InstrumentFault:
        _close(switch)
        try:
            switch.open()
        except InstrumentFault as error:
            raise Untouched(str(error)) from error
        switch.park()


def _shut_down(bench: Bench, names: list[str], stop: Stop, cause: BaseException | None) -> None:
    used = [bench.devices[name] for name in names]
    actions = [bench.chip.make_safe] if "chip" in names else []
    actions += [partial(_park, device) for device in used if isinstance(device, Switch)]
    failures = [failure for action in actions if (failure := _see_through(action, stop))]
    for device in reversed(bench.devices.values()):
        _see_through(device.close, stop)
    said = "; ".join(map(str, failures))
    if failures and cause is not None and all(isinstance(f, Untouched) for f in failures):
        cause.add_note(f"Out of reach, and so left as it was: {said}")
    elif failures:
        before = "" if cause is None else f"{str(cause) or 'interrupted'}\n"
        raise BenchError(
            f"{before}THE SAFE STATE IS NOT CONFIRMED: {said}\n"
            "Run `labctl safe` with this bench, or switch the heater supply off"
        ) from failures[0]
    if stop.requested and cause is None:
        raise KeyboardInterrupt


def _see_through(action: Callable[[], None], stop: Stop) -> BaseException | None:
    """Do `action` to its end despite interrupts, and return its error if it has one."""
    for _ in range(_INTERRUPTS_OUTLASTED):
        try:
            action()
        except KeyboardInterrupt:
            stop.requested = True
        except Exception as error:
            return error
        else:
            return None
    return BenchError("interrupted again and again")
