"""What can go wrong with a bench."""


class ConfigError(ValueError):
    """The request or the bench description is wrong. Trying again cannot help."""


class LimitError(ConfigError):
    """A drive would exceed a safety limit. It was not sent."""


class BenchError(RuntimeError):
    """The bench failed, and labctl does not try again."""


class InstrumentFault(BenchError):
    """A reply was missing, garbled or an error. Reconnecting may help."""


class SpoiledExposure(BenchError):
    """Events were lost or the source was dark. The exposure must be retaken, never counted."""


class HeaterMismatch(SpoiledExposure):
    """A heater does not read back as it was set.

    `first_doubtful` is the number of the earliest read-back check at which it may have been wrong.
    """

    def __init__(self, message: str, first_doubtful: int) -> None:
        super().__init__(message)
        self.first_doubtful = first_doubtful


class Untouched(BenchError):
    """An instrument could not be made safe because it never answered. Nothing was sent to it."""
