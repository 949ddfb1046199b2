"""Reading Google-style docstrings."""

from dataclasses import dataclass, field
from typing import Any

from docstring_parser import DocstringStyle, ParseError, parse

from docs.generate.project import place_of


@dataclass(frozen=True)
class Docstring:
    """The parts of a docstring.

    Attributes:
        prose: The paragraphs before its first section.
        entries: The text of each entry under `Args:` or `Attributes:`, by the names that share it.
        returns: The text under `Returns:` or `Yields:`.
        raises: The text for each exception under `Raises:`.
    """

    prose: str = ""
    entries: dict[tuple[str, ...], str] = field(default_factory=dict)
    returns: str = ""
    raises: dict[str, str] = field(default_factory=dict)

    @property
    def first_paragraph(self) -> str:
        """The start of the `prose`."""
        return self.prose.partition("\n\n")[0]

    def names_with(self, name: str) -> tuple[str, ...]:
        """The names of the entry that describes `name`. Empty if there is none."""
        return next((names for names in self.entries if name in names), ())


def docstring_of(thing: Any) -> Docstring:
    """The docstring that was written for `thing` itself."""
    text = thing.__doc__
    # A dataclass or a named tuple without a docstring is given its signature as one.
    if not text or (isinstance(thing, type) and text.startswith(f"{thing.__name__}(")):
        return Docstring()
    try:
        parsed = parse(text, DocstringStyle.GOOGLE)
    except ParseError as error:
        raise ValueError(f"{place_of(thing)}: the docstring cannot be read: {error}") from error
    gap = "\n\n" if parsed.blank_after_short_description else "\n"
    prose = gap.join(filter(None, [parsed.short_description, parsed.long_description]))
    entries = {
        tuple(name.strip().lstrip("*") for name in each.arg_name.split(",")): each.description or ""
        for each in parsed.params
    }
    returns = " ".join(each.description or "" for each in parsed.many_returns)
    raises = {each.type_name or "": each.description or "" for each in parsed.raises}
    return Docstring(prose, entries, returns, raises)
