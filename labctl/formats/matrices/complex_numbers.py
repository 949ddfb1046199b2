"""One complex number, as Python, MATLAB, Octave, Julia, Mathematica or a spreadsheet writes it."""

import ast
import cmath
import operator
import re
from collections.abc import Callable
from typing import Any

_LONGEST = 300
_REAL = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_CONSTANTS = {"I": 1j, "Pi": cmath.pi, "E": cmath.e}
_FUNCTIONS: dict[str, Callable[..., complex]] = {
    "Sqrt": cmath.sqrt,
    "Exp": cmath.exp,
    "Cos": cmath.cos,
    "Sin": cmath.sin,
    "Complex": lambda real, imaginary: real + 1j * imaginary,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: lambda value: 0 - value,
}
FUNCTION_NAMES = "|".join(_FUNCTIONS)
# A pair in brackets, as Octave, C++ and Fortran write a complex number.
PAIR = re.compile(rf"(?<![A-Za-z])\(\s*({_REAL})\s*,\s*({_REAL})\s*\)")


def parse_complex(cell: str) -> complex | None:
    """The value of `cell`, whose decimal mark may be a comma, or None if it is no number."""
    if len(cell) > _LONGEST or "_" in cell:
        return None
    text = re.sub(r"`+[\d.]*", "", cell.strip()).replace("*^", "e")
    if "Complex" not in text:
        text = text.replace(",", ".")
    text = re.sub(r"\s*([-+*/^])\s*", r"\1", text).replace("+-", "-")
    # Brackets around a real number are a spreadsheet's minus sign: refuse, do not guess.
    if re.fullmatch(rf"\({_REAL}\)", text):
        return None
    try:
        return complex(re.sub(r" *\*?(im|[iI])(?=\)?$)", "j", text))
    except ValueError:
        return _exact_value(text)


def _exact_value(text: str) -> complex | None:
    """That of an exact entry such as I/Sqrt[2]. It is worked out here, and never executed."""
    is_exact = re.search(rf"\b({FUNCTION_NAMES}|I|Pi)\b|\^|^-?[1-9]\d*/[1-9]\d*$", text)
    if not is_exact:
        return None
    python = re.sub(r"(?<=[\w.)]) +(?=[\w(])", "*", text.replace("[", "(").replace("]", ")"))
    try:
        return _value(ast.parse(python.replace("^", "**"), mode="eval").body)
    except (SyntaxError, ValueError, LookupError, TypeError, ArithmeticError, MemoryError):
        return None


def _value(node: ast.expr) -> complex:
    match node:
        case ast.Constant(int() | float() as number):
            return complex(number)
        case ast.Name(name):
            return complex(_CONSTANTS[name])
        case ast.UnaryOp(sign, operand):
            return complex(_OPERATORS[type(sign)](_value(operand)))
        case ast.BinOp(left, sign, right):
            return complex(_OPERATORS[type(sign)](_value(left), _value(right)))
        case ast.Call(ast.Name(name), arguments, []):
            return _FUNCTIONS[name](*map(_value, arguments))
    raise ValueError("not arithmetic")
