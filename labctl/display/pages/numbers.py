"""Numbers in HTML: a line never breaks within one, or between it and its error."""

import re

from markupsafe import Markup, escape

_NUMBER = r"[-+]?\d[\d,]*(?:\.\d+)?"
_EXPONENT = r"e[-+]?\d+"
# A browser would break these at a space or after the "e-". It keeps plain digits together itself.
_BREAKABLE = re.compile(
    rf"(?<![\w.-])(\(?{_NUMBER}(?:{_EXPONENT})? ± {_NUMBER}\)?(?:{_EXPONENT})?(?: %)?"
    rf"|{_NUMBER}{_EXPONENT}(?![\w-])|{_NUMBER} %)"
)


def unbroken(text: object) -> Markup:
    """`text` as HTML, in which each number stays on one line. No character is changed."""
    pieces = _BREAKABLE.split(str(text))
    # Every second piece is a match.
    for i in range(1, len(pieces), 2):
        pieces[i] = Markup('<span class="unbroken">{}</span>').format(pieces[i])
    return Markup().join(escape(piece) for piece in pieces)


def typeset(text: str) -> Markup:
    """One of labctl's own texts as HTML: `unbroken`, and with "±" for "+-"."""
    return unbroken(text.replace("+-", "±"))
