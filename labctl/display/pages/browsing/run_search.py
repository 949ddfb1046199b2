"""What the address of the list of runs asks for: a search, a page, and the runs that are ticked."""

from dataclasses import dataclass

from starlette.datastructures import QueryParams

from labctl.errors import InputError
from labctl.metadata import COMPARISONS
from labctl.store.conditions import parse_condition
from labctl.store.run_filter import RunFilter

# More digits than any number of a run, page or analysis has, and far fewer than `int` refuses.
_MAX_DIGITS = 15


def whole_number(text: str) -> int | None:
    """The number in `text`, if it is nothing but digits."""
    text = text.strip()
    return int(text) if text.isdecimal() and len(text) <= _MAX_DIGITS else None


@dataclass(frozen=True)
class Search:
    """The `words` and the `conditions` as they were typed, the `page` from 1, and the `ticked`."""

    words: str
    conditions: list[str]
    page: int
    ticked: list[int]

    @classmethod
    def of(cls, query: QueryParams) -> "Search":
        """The search in ?q=WORDS&where=CONDITION&page=2&tick=RUN. `where` and `tick` may repeat."""
        conditions = [text.strip() for text in query.getlist("where") if text.strip()]
        ticked = dict.fromkeys(whole_number(text) for text in query.getlist("tick"))
        page = whole_number(query.get("page", "")) or 1
        return cls(query.get("q", "").strip(), conditions, page, sorted(filter(None, ticked)))

    @property
    def is_empty(self) -> bool:
        """Whether every run passes."""
        return not (self.words or self.conditions)

    @property
    def has_condition_among_words(self) -> bool:
        """Whether a condition seems to have been typed into the field for words."""
        return any(sign in self.words[1:] for sign in COMPARISONS)

    def mistakes(self) -> dict[str, str]:
        """What is wrong with each condition that cannot be read."""
        found = {}
        for text in self.conditions:
            try:
                parse_condition(text)
            except InputError as error:
                found[text] = str(error)
        return found

    def filter(self) -> RunFilter:
        """The filter of a search that has no `mistakes`."""
        return RunFilter.of_search(self.words, self.conditions)
