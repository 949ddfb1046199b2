"""A page of GitHub Markdown, built from plain text."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

_TEXTS = Path(__file__).parent / "texts"
_MADE_BY = "This page is made from the code by `python -m docs.generate`, so do not edit it."


def anchor(title: str) -> str:
    """What follows the # in a link to the heading `title`."""
    return re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")


def listed(items: Iterable[str], last: str = "and") -> str:
    """The `items` as in "a, b and c"."""
    *others, final = items
    return f"{', '.join(others)} {last} {final}" if others else final


def inline(text: str) -> str:
    """A docstring's paragraph as one line of Markdown. Only its `code` is taken as markup."""
    pieces = re.split(r"(`[^`]+`)", " ".join(text.split()))
    for index in range(0, len(pieces), 2):
        escaped = re.sub(r"([*<$~]|(?<=\])\(|(?<!\w)_)", r"\\\1", pieces[index])
        pieces[index] = re.sub(r"(?<![\w-])--[a-z]+(-[a-z]+)*", r"`\g<0>`", escaped)
    # The manual's tests take a line that begins with this word for a command.
    return re.sub(r"^labctl ", "`labctl` ", "".join(pieces))


class Page:
    """One reference page. It opens with the text of its own `name`, and a list of its contents.

    Attributes:
        missing: The places in the source that should have given a description, and did not.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.missing: list[str] = []
        self._blocks: list[str] = []
        self._headings: list[tuple[int, str]] = []
        opening = (_TEXTS / f"{name}.txt").read_text(encoding="utf-8")
        self._opening, *sections = re.split(r"^## ", opening, flags=re.MULTILINE)
        for section in sections:
            title, _, body = section.partition("\n")
            self.heading(2, title)
            self.add(body.strip())

    @property
    def file_name(self) -> str:
        """Its name in docs/reference."""
        return f"{self.name}.md"

    def link(self, text: str, title: str, page: str | None = None) -> str:
        """A link to the heading `title`, on this page or on the reference page named `page`."""
        file = "" if page in (None, self.name) else f"{page}.md"
        return f"[{text}]({file}#{anchor(title)})"

    def described(self, description: str, place: str) -> str:
        """The `description`. If it is empty, its `place` in the source is noted as missing."""
        if not description:
            self.missing.append(place)
        return description

    def add(self, markdown: str) -> None:
        """Add a block as it is."""
        if markdown:
            self._blocks.append(markdown)

    def heading(self, level: int, title: str) -> None:
        """Start a section. Those of level 2 and 3 are listed in the contents."""
        if any(anchor(title) == anchor(other) for _, other in self._headings):
            raise ValueError(f"{self.file_name} has two headings with the anchor of {title!r}")
        self._headings.append((level, title))
        self.add(f"{'#' * level} {title}")

    def prose(self, text: str) -> None:
        """Add a docstring's paragraphs. An indented one, such as an equation, keeps its lines."""
        for paragraph in re.split(r"\n\s*\n", text):
            if paragraph.startswith("    "):
                self.add(f"```text\n{paragraph}\n```")
            else:
                self.add(inline(paragraph))

    def table(self, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        """Add a table of Markdown cells, unless it has no rows."""
        if rows:
            lines = [_row(header), "|" + "---|" * len(header), *map(_row, rows)]
            self.add("\n".join(lines))

    def text(self) -> str:
        """The whole page."""
        blocks = [self._opening.strip(), _MADE_BY, self._contents(), *self._blocks]
        return "\n\n".join(blocks) + "\n"

    def _contents(self) -> str:
        sections: list[tuple[str, list[str]]] = []
        for level, title in self._headings:
            if level == 2:
                sections.append((self.link(title, title), []))
            elif level == 3:
                # A subsection goes by the last name in its title, as `run` for `labctl.run`.
                short = re.sub(r"^(class )?`(labctl|calibration|drivers)[ .]", "`", title)
                sections[-1][1].append(self.link(short, title))
        lines = (
            f"- {link}: {', '.join(parts)}" if parts else f"- {link}" for link, parts in sections
        )
        return "\n".join(lines)


def _row(cells: Sequence[str]) -> str:
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"
