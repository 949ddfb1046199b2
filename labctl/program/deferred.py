"""The settings of a schedule, compiled a chunk at a time as they are needed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import overload

from drivers import Setting
from drivers.interfaces.chip import BackgroundCompiler
from labctl.physics.fock import Array
from labctl.progress import StageProgress


class DeferredSettings(Sequence[Setting]):
    """A setting for each of `count` configurations. Reading one compiles its chunk, if need be.

    A chunk is `chunk_size` consecutive configurations. A setting depends on the others in its
    chunk, but not on the order in which the chunks are compiled. One thread may compile a chunk
    while another reads those that are ready.

    Attributes:
        compile: Gives the settings of a selection of the configurations, and keeps none.
        compiler: The chip's, if `compile` may be called during a run.
        sample: Settings from all over the schedule, for estimates. They are never applied.
    """

    def __init__(
        self,
        compile: Callable[[slice | Array], list[Setting]],
        count: int,
        chunk_size: int,
        compiler: BackgroundCompiler | None,
    ) -> None:
        self.compile, self.compiler = compile, compiler
        self.sample: list[Setting] = []
        self.chunk_size, self._count = chunk_size, count
        self._chunks: dict[int, list[Setting]] = {}

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Setting]:
        return (self[index] for index in range(self._count))

    @overload
    def __getitem__(self, index: int) -> Setting: ...

    @overload
    def __getitem__(self, index: slice) -> list[Setting]: ...

    def __getitem__(self, index: int | slice) -> Setting | list[Setting]:
        configurations = range(self._count)
        if isinstance(index, slice):
            return [self[each] for each in configurations[index]]
        number, place = divmod(configurations[index], self.chunk_size)
        return self.chunk(number)[place]

    def chunk(self, number: int) -> list[Setting]:
        """The settings of that chunk, which is compiled only once."""
        if number not in self._chunks:
            start = number * self.chunk_size
            self._chunks[number] = self.compile(slice(start, start + self.chunk_size))
        return self._chunks[number]

    def is_ready(self, configuration: int) -> bool:
        """Whether its setting can be read without compiling."""
        return configuration // self.chunk_size in self._chunks

    def missing_chunks(self, order: Iterable[int]) -> list[int]:
        """The uncompiled chunks, as the configurations in `order` come to need them."""
        needed = dict.fromkeys(configuration // self.chunk_size for configuration in order)
        return [number for number in needed if number not in self._chunks]

    def ready(self) -> list[Setting]:
        """The settings that are compiled so far."""
        return [setting for chunk in list(self._chunks.values()) for setting in chunk]

    def reason_to_wait(self) -> str | None:
        """Why the chip might refuse a later setting, judged by all that is compiled so far."""
        assert self.compiler is not None
        return self.compiler.reason_to_wait(self.sample + self.ready())

    def compile_all(self, progress: StageProgress, reason: str | None = None) -> list[Setting]:
        """Every setting. `progress` is told the `reason` for which a run waits for them."""
        stage = f"compiling all first, as {reason}" if reason else "compiling"
        for number in self.missing_chunks(range(self._count)):
            progress(stage, sum(map(len, self._chunks.values())), self._count)
            self.chunk(number)
        progress(stage, self._count, self._count)
        return list(self)
