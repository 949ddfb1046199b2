"""Signatures as their source has them. Python's own text for a type differs between versions."""

import ast
import inspect
import textwrap
from collections.abc import Callable
from typing import Any

_WIDTH = 100


def signature(name: str, function: Callable[..., Any]) -> str:
    """The signature of `function` under that `name`, without `self`, and wrapped if it is long."""
    definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    assert isinstance(definition, ast.FunctionDef)
    parts = _parameters(definition.args, inspect.signature(function))
    returns = ""
    if definition.returns is not None and definition.name != "__init__":
        returns = f" -> {_source(definition.returns)}"
    return _wrapped(name, parts, returns)


def dataclass_signature(kind: type) -> str:
    """The signature that makes a dataclass without base classes, from its fields."""
    definition = ast.parse(inspect.getsource(kind)).body[0]
    assert isinstance(definition, ast.ClassDef)
    parts = []
    for each in definition.body:
        if isinstance(each, ast.AnnAssign):
            part = f"{ast.unparse(each.target)}: {_source(each.annotation)}"
            if each.value is not None:
                # A call of `field` is shown as "...", which says only that there is a default.
                is_call = isinstance(each.value, ast.Call)
                part += f" = {'...' if is_call else ast.unparse(each.value)}"
            parts.append(part)
    return _wrapped(kind.__name__, parts)


def _wrapped(name: str, parts: list[str], returns: str = "") -> str:
    line = f"{name}({', '.join(parts)}){returns}"
    if len(line) <= _WIDTH:
        return line
    return "\n".join([f"{name}(", *(f"    {part}," for part in parts), f"){returns}"])


def _parameters(written: ast.arguments, real: inspect.Signature) -> list[str]:
    positional = [*written.posonlyargs, *written.args]
    # The defaults belong to the last of the positional parameters.
    defaults: dict[ast.arg, ast.expr | None] = {}
    defaults.update(zip(reversed(positional), reversed(written.defaults), strict=False))
    defaults.update(zip(written.kwonlyargs, written.kw_defaults, strict=True))

    def text(parameter: ast.arg) -> str:
        words = parameter.arg
        if parameter.annotation is not None:
            words += f": {_source(parameter.annotation)}"
        if (default := defaults.get(parameter)) is None:
            return words
        value = real.parameters[parameter.arg].default
        # A private constant's name would tell the reader nothing, so its value is shown.
        is_plain = isinstance(value, int | float | str | tuple)
        return f"{words} = {repr(value) if is_plain else ast.unparse(default)}"

    parts = [text(each) for each in positional if each.arg not in ("self", "cls")]
    if written.vararg is not None:
        parts.append(f"*{text(written.vararg)}")
    elif written.kwonlyargs:
        parts.append("*")
    parts += map(text, written.kwonlyargs)
    if written.kwarg is not None:
        parts.append(f"**{text(written.kwarg)}")
    return parts


def _source(annotation: ast.expr) -> str:
    """The text of a type, without the quotes of a forward reference."""
    if isinstance(annotation, ast.Constant) and isinstance(annotation.value, str):
        return annotation.value
    return ast.unparse(annotation)
