"""One address for all the spellings of a VISA resource, so that they share one lock."""

import os
import re
from typing import Any


def visa_address(resource: str) -> str:
    """The standard spelling of `resource`. An alias, or a malformed name, is returned as it is.

    The standard spellings are those of labctl's own templates and manual. An earlier release locks
    the name as it is written, so its lock is still seen if its bench file uses these spellings.
    """
    # PyVISA is slow to import, and a bench of serial instruments does not need it.
    from pyvisa import rname

    # PyVISA knows the resource class in capitals only.
    spelt = re.sub(r"(?i)::(instr|socket)$", lambda found: found[0].upper(), resource.strip())
    try:
        name: Any = rname.parse_resource_name(spelt)
        if isinstance(name, rname.GPIBInstr):
            secondary = f"::{int(name.secondary_address)}" if name.secondary_address else ""
            return f"GPIB{int(name.board)}::{int(name.primary_address)}{secondary}::INSTR"
        if isinstance(name, rname.TCPIPSocket):
            return f"TCPIP::{name.host_address.lower()}::{int(name.port)}::SOCKET"
        if isinstance(name, rname.TCPIPInstr):
            return f"TCPIP0::{name.host_address.lower()}::{name.lan_device_name.lower()}"
        if isinstance(name, rname.USBInstr):
            ids = f"0x{int(name.manufacturer_id, 0):04X}::0x{int(name.model_code, 0):04X}"
            number = int(name.usb_interface_number)
            interface = f"::{number}" if number else ""
            return f"USB0::{ids}::{name.serial_number}{interface}::INSTR"
        if isinstance(name, rname.ASRLInstr):
            return f"ASRL{_serial_port(name.board)}::INSTR"
    except ValueError:
        return resource
    return str(name)


def _serial_port(board: str) -> str:
    """A device file without symbolic links, or the number of a COM port."""
    if board.startswith("/"):
        return os.path.realpath(board)
    return board.upper().removeprefix("COM")
