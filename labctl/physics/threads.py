"""Keeping BLAS to one thread. For small matrices, threads cost more than they gain."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController


@contextmanager
def one_thread() -> Iterator[None]:
    """In a `with` block, every numerical library that is already loaded uses one thread."""
    with _controller(len(sys.modules)).limit(limits=1):
        yield


@lru_cache(maxsize=1)
def _controller(_imported_modules: int) -> ThreadpoolController:
    """The search for the libraries is slow, so it is repeated only after an import."""
    return ThreadpoolController()
