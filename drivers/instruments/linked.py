"""What the drivers that talk over one link have in common."""

from drivers.interfaces.device import Device
from drivers.links.transport import Link


class Linked(Device):
    """A device whose `open` connects `link` and sets `identity`."""

    link: Link
    identity = ""

    @property
    def address(self) -> str:
        return self.link.address

    def identify(self) -> str:
        return self.identity

    def close(self) -> None:
        self.link.close()
