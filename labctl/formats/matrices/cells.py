"""Cutting the text of a matrix into rows and cells, and parsing a cell as a complex number.

The notations of Python, MATLAB, Octave, Julia, Mathematica and spreadsheets are understood.
"""

import ast
import cmath
import csv
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

from labctl.formats.numbers import plain
from labctl.formats.workbook import Sheet

# Room for an exact expression. A much longer one could nest past Python's recursion limit.
_MAX_CELL_LENGTH = 300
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
_COMMENT = re.compile(r"(?:^|\s)(?:#(?![A-Z]{1,5}[/!?])|%)(.*)")
_CALL = re.compile(rf"\b({FUNCTION_NAMES})\[([^][]*)\]")
_OCTAVE_NAME = "# name: "


def parse_complex(cell: str) -> complex | None:
    """The value of `cell`, whose decimal mark may be a comma, or None if it is no number."""
    if len(cell) > _MAX_CELL_LENGTH or "_" in cell:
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
    """Evaluate an exact entry such as I/Sqrt[2] from its syntax tree. It is never executed."""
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


def variables_in(text: str) -> dict[str, Sheet]:
    """The rows of each variable in a file that Octave has saved. Other text is one variable, "".

    A comment is a row whose only cell starts with #.
    """
    bare, listed = [], []
    for number, line in enumerate(plain(text).split("\n"), start=1):
        bare.append(_COMMENT.sub("", line))
        if comment := _COMMENT.search(line):
            listed.append((number, [f"#{comment[1]}"]))
    listed += [
        (number, _cells(row, in_brackets)) for number, row, in_brackets in _rows("\n".join(bare))
    ]
    variables: dict[str, Sheet] = {"": []}
    rows = variables[""]
    for number, cells in sorted(listed, key=lambda row: row[0]):
        if cells and cells[0].startswith(_OCTAVE_NAME):
            rows = variables.setdefault(cells[0].removeprefix(_OCTAVE_NAME), [])
        elif cells:
            rows.append((number, cells))
    return variables


def _rows(text: str) -> Iterator[tuple[int, str, bool]]:
    """The first line of each row, its text, and whether it stood in brackets.

    A row is a line. But in a list of lists it is an inner list, however that is wrapped, and in
    MATLAB's single brackets it also ends at a semicolon.
    """
    text = re.sub(r"\(\*[^*]{0,1000}\*\)", lambda comment: "\n" * comment[0].count("\n"), text)
    # The names in a JSON object, or in a dictionary of Python, become titles.
    text = re.sub(r"""\A(\s*)\{(?=\s*["'])""", r"\1", text)
    # Mathematica's calls, as in Sqrt[2], get round brackets, up to four levels deep.
    for _ in range(4):
        text = _CALL.sub(r"\1(\2)", text)
    depth = 0
    line = first_line = 1
    row = [""]
    in_brackets = False
    for piece in re.split(r"([][{};\n])", text):
        ends_row = False
        if piece in ("[", "{"):
            depth += 1
            follows_a_name = row[-1].rstrip().endswith(("=", "(", ":"))
            ends_row = depth == 2 or (depth == 1 and follows_a_name)
            row.append("(" if depth > 2 else " ")
        elif piece in ("]", "}"):
            ends_row = depth == 2
            in_brackets = True
            row.append(")" if depth > 2 else " ")
            depth = max(depth - 1, 0)
        elif piece == "\n":
            line += 1
            ends_row = depth < 2
            row.append(" ")
        elif piece == ";" and depth == 1:
            ends_row = True
        else:
            row.append(piece)
        if ends_row:
            yield first_line, "".join(row), in_brackets
            first_line = line
            row = [""]
            in_brackets = depth > 0
    yield first_line, "".join(row), in_brackets


def _cells(row: str, in_brackets: bool) -> list[str]:
    text = row.strip(" \\").rstrip(";,\t ")
    if ";" not in text and not re.search(r"\d", PAIR.sub("", text)):
        text = PAIR.sub(r"\1+\2j", text)
    text = re.sub(r"Complex\(([^(),]*),([^(),]*)\)", r"((\1)+(\2)*I)", text)
    if (delimiter := _delimiter(text)) == " ":
        text = re.sub(r"(?<=[\d.]) *([+-]) +(?=[\d.])", r"\1", text)
        if in_brackets:
            # NumPy pads its printed entries, as in "0.  +1.j".
            text = re.sub(r"(?<=[\d.]) +(?=[+-][\d.]+(e[+-]\d+)?j)", "", text)
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [text]
    return [cell.strip() for cell in cells]


def _delimiter(text: str) -> str:
    if ";" in text:
        return ";"
    if "\t" in text and ",\t" not in text:
        return "\t"
    if "," not in text:
        return " "
    # Commas are decimal marks if spaces separate the numbers, and there is no point or word.
    has_spaced_numbers = re.search(r"[\dij] +-?\d+(,\d| |$)", text)
    return " " if has_spaced_numbers and not re.search(r", |\d\.\d|[A-Za-z]{2}", text) else ","
