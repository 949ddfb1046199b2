"""Opening a bench, and leaving it safe by every way out."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

from drivers import BenchError, Device, InstrumentFault
from labctl.acquire.bench import Bench
from labctl.acquire.lock import holding
from labctl.acquire.signals import Stop, stop_signals

_INTERRUPTS_OUTLASTED = 20


@contextmanager
def held(bench: Bench, purpose: str) -> Iterator[None]:
    """Hold the bench. However the block ends, the chip is made safe and all devices are closed."""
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
            _shut_down(bench, stop, cause)


def open_devices(bench: Bench, names: Iterable[str]) -> dict[str, str]:
    """Open those devices, and return what each says it is."""
    identities = {}
    for name in names:
        with bench.blamed(), _named(name):
            bench.devices[name].open()
            identities[name] = bench.devices[name].identify()
    return identities


def reconnect(bench: Bench, identities: dict[str, str]) -> None:
    """Close and open those devices again, and make sure that they are the same ones."""
    for name in reversed(identities):
        _close(bench.devices[name])
    for name, found in open_devices(bench, identities).items():
        if found != identities[name]:
            raise InstrumentFault(f"{name} was {identities[name]!r} and is now {found!r}")


@contextmanager
def _named(name: str) -> Iterator[None]:
    try:
        yield
    except InstrumentFault as error:
        raise InstrumentFault(f"{name}: {error}") from error


def _close(device: Device) -> None:
    with suppress(Exception):
        device.close()


def _shut_down(bench: Bench, stop: Stop, cause: BaseException | None) -> None:
    failure = _see_through(bench.chip.make_safe, stop)
    for device in reversed(bench.devices.values()):
        _see_through(device.close, stop)
    if failure is not None:
        before = "" if cause is None else f"{str(cause) or 'interrupted'}\n"
        raise BenchError(
            f"{before}THE SAFE STATE IS NOT CONFIRMED: {failure}\n"
            "Run `labctl safe` with this bench, or switch the heater supply off"
        ) from failure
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
