"""Text in HTML: a line never breaks within a number, or between a number and its error."""

import re

from markupsafe import Markup

_NUMBER = r"[-+]?\d[\d,]*(?:\.\d+)?"
_EXPONENT = r"e[-+]?\d+"
_WITH_ERROR = rf"\(?{_NUMBER}(?:{_EXPONENT})? ± {_NUMBER}\)?(?:{_EXPONENT})?(?: %)?"
# A browser would break these at a space or after the "e-". It keeps plain digits together itself.
_BREAKABLE = re.compile(rf"(?<![\w.-])({_WITH_ERROR}|{_NUMBER}{_EXPONENT}(?![\w-])|{_NUMBER} %)")
_COMMAND = re.compile(r"`([^`]+)`")


def unbroken(text: object) -> Markup:
    """`text` as HTML, in which each number stays on one line. No character is changed."""
    # Every second piece of a split is a match.
    return Markup().join(
        Markup('<span class="unbroken">{}</span>').format(piece) if i % 2 else piece
        for i, piece in enumerate(_BREAKABLE.split(str(text)))
    )


def typeset(text: str) -> Markup:
    """One of labctl's own texts as HTML: `unbroken`, with "±" for "+-", and `commands` as code."""
    return Markup().join(
        Markup("<code>{}</code>").format(piece) if i % 2 else unbroken(piece)
        for i, piece in enumerate(_COMMAND.split(text.replace(" +- ", " ± ")))
    )
