"""Parsing TOML text in bounded time and memory.

`tomllib` takes quadratic time for a long dotted key, and returns nesting and integers that later
code cannot even print. One quick scan refuses those first.
"""

import re
import tomllib
from typing import Any

from labctl.errors import InputError

# Far more than labctl's keys have, and few enough that the quadratic time does not matter.
MAX_KEY_PARTS = 16
# Far more than a bench or an experiment needs. Each key costs `tomllib` time and memory.
MAX_KEYS = 50_000
# Far deeper than labctl's values go, and far from Python's recursion limit.
MAX_NESTING = 16
# Any integer of this length, even in hexadecimal, fits a float.
MAX_WORD_LENGTH = 250

# A closing quote is optional, so that a string without one is scanned only once.
_QUOTED = r"""  "(?:[^"\\\n]|\\.)*+"?  |  '[^'\n]*+'?  """
_PART = rf"(?: [\w+-]++ | {_QUOTED} )"
_TOKEN = re.compile(
    rf"""
      \#[^\n]*
    | \"\"\" (?: [^"\\] | \\[\s\S] | "(?!"") )*+ "{{0,5}}
    | ''' (?: [^'] | '(?!'') )*+ '{{0,5}}
    | (?P<open> [\[{{] )
    | (?P<close> [\]}}] )
    | (?P<dotted> {_PART} (?: [ \t]*+ \. [ \t]*+ {_PART} ){{0,{MAX_KEY_PARTS}}}+ )
      (?P<equals> [ \t]*+ = )?
    """,
    re.VERBOSE,
)
_PARTS = re.compile(_PART, re.VERBOSE)


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """The tables in `text`. Any fault is an `InputError` that begins with the file's `name`."""
    _require_within_limits(text, name)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{name}: not valid TOML: {error}") from error


def _require_within_limits(text: str, name: str) -> None:
    def refusal(token: re.Match[str], what: str) -> InputError:
        line = text.count("\n", 0, token.start()) + 1
        return InputError(f"{name}, line {line}: {what}")

    nesting = keys = 0
    in_value = follows_equals = False
    for token in _TOKEN.finditer(text):
        if token["open"]:
            if nesting == 0:
                in_value = follows_equals
            nesting += 1
            if nesting > MAX_NESTING:
                raise refusal(token, f"brackets are nested past the limit of {MAX_NESTING}")
        elif token["close"]:
            nesting = max(nesting - 1, 0)
        elif token["dotted"]:
            parts = _PARTS.findall(token["dotted"])
            if len(parts) > MAX_KEY_PARTS:
                raise refusal(token, f"a key is past the limit of {MAX_KEY_PARTS} dotted parts")
            if any(len(part) > MAX_WORD_LENGTH and part[0] not in "\"'" for part in parts):
                cause = f"a number or key is past the limit of {MAX_WORD_LENGTH} characters"
                raise refusal(token, cause)
            is_table_header = nesting > 0 and not in_value
            if token["equals"] or is_table_header:
                keys += len(parts)
            if keys > MAX_KEYS:
                raise refusal(token, f"the file is past the limit of {MAX_KEYS:,} keys")
        follows_equals = bool(token["equals"])
