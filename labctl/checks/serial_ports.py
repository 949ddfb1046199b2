"""The computer's serial ports, as the operating system describes them. None is opened."""

from typing import Any

from labctl.bench.bench import Bench
from labctl.safety.lock import canonical_address

# By USB vendor and product. These are only hints, as many other instruments have the same chips.
_USED_BY = {
    (0x2341, 0x8036): "an Arduino Leonardo, as in an XPOW",
    (0x0403, None): "an FTDI chip, as in a Qontrol",
}


def describe_ports(bench: Bench) -> list[str]:
    """A line for each port that has an identity, and one for the rest."""
    try:
        from serial.tools.list_ports import comports

        ports = sorted(comports())
    except Exception as error:
        # The instruments can be checked all the same.
        return [f"they cannot be listed on this computer: {error}"]

    devices = bench.all_devices
    users = {canonical_address(d.address): name for name, d in devices.items() if d.address}
    lines, plain = [], []
    for port in ports:
        user = users.get(canonical_address(port.device))
        if identity := _identity(port):
            use = f"is {user}" if user else "is not in the bench file"
            lines.append(f"{port.device} {use}: {identity}")
        else:
            plain.append(f"{port.device} ({user})" if user else port.device)
    if plain:
        lines.append(f"without an identity: {', '.join(plain)}")
    return lines or ["this computer has no serial port"]


def _identity(port: Any) -> str:
    parts = [port.manufacturer, port.description if port.description != "n/a" else None]
    if port.vid is not None:
        parts += [
            f"USB {port.vid:04X}:{port.pid:04X}",
            port.serial_number and f"serial number {port.serial_number}",
            _USED_BY.get((port.vid, port.pid)) or _USED_BY.get((port.vid, None)),
        ]
    return ", ".join(filter(None, parts))
