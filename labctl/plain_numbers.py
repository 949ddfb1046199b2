"""NumPy's scalars and arrays as Python's own numbers and lists. NumPy is not imported for that."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar, get_args, get_origin

P = ParamSpec("P")
T = TypeVar("T")


def plain(value: Any) -> Any:
    """`value` with each NumPy scalar or array in it replaced."""
    if hasattr(value, "dtype") and hasattr(value, "tolist"):
        # Extended precision would stay a NumPy type.
        widest = {"f": float, "c": complex}.get(value.dtype.kind)
        return (value.astype(widest) if widest else value).tolist()
    if isinstance(value, Mapping):
        return {plain(key): plain(each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    return value


def takes_numpy(function: Callable[P, T]) -> Callable[P, T]:
    """Let `function` take NumPy values of any type for its numbers and its sequences of them."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def converting(*args: P.args, **kwargs: P.kwargs) -> T:
        given = signature.bind(*args, **kwargs)
        for name, value in given.arguments.items():
            given.arguments[name] = _as_annotated(value, signature.parameters[name].annotation)
        return function(*given.args, **given.kwargs)

    return converting


def _as_annotated(value: Any, annotation: Any) -> Any:
    """`value` as the plain number or list that `annotation` asks for.

    A whole number from a file may be a float, and from MATLAB any value is a matrix.
    """
    kinds = (annotation, *get_args(annotation))
    sequence = next((kind for kind in kinds if get_origin(kind) is Sequence), None)
    if hasattr(value, "flat") and (sequence or value.size == 1):
        flat = plain(list(value.flat))
        value = flat if sequence else flat[0]
    value = plain(value)
    if sequence and isinstance(value, list | tuple):
        return [_as_annotated(each, get_args(sequence)[0]) for each in value]
    return int(value) if int in kinds and isinstance(value, float) and value.is_integer() else value
