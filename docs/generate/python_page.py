"""The page that lists every public name, with its signature and docstring."""

import inspect
from collections.abc import Sequence
from dataclasses import is_dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

from pydantic import BaseModel

import calibration
import drivers
import labctl
from docs.generate.catalogue import Catalogue
from docs.generate.docstrings import Docstring, docstring_of
from docs.generate.markdown import Page, inline, listed
from docs.generate.project import place_of
from docs.generate.records import keys_of, records_in
from docs.generate.signatures import dataclass_signature, signature

PACKAGES: tuple[ModuleType, ...] = (labctl, calibration, drivers)


def python_page(catalogues: Sequence[Catalogue]) -> Page:
    """The page. A class whose keys are in one of the `catalogues` links to them."""
    page = Page("python")
    public = {
        package.__name__: {name: getattr(package, name) for name in package.__all__}
        for package in PACKAGES
    }
    titles = {
        thing: f"{'class ' if isinstance(thing, type) else ''}`{package}.{name}`"
        for package, things in public.items()
        for name, thing in things.items()
    }
    for package, things in public.items():
        page.heading(2, f"The package `{package}`")
        functions_first = sorted(things, key=lambda name: (isinstance(things[name], type), name))
        for name in functions_first:
            thing = things[name]
            page.heading(3, titles[thing])
            if isinstance(thing, type):
                _add_class(page, thing, titles, catalogues)
            else:
                _add_function(page, f"{package}.{name}", thing)
                returned = inspect.signature(thing).return_annotation
                for record in records_in(returned):
                    if link := _keys_link(page, record, catalogues):
                        page.add(f"The attributes of `{record.__name__}` are listed under {link}.")
    return page


def _add_function(page: Page, name: str, function: Any) -> None:
    docstring = docstring_of(function)
    page.add(f"```py\n{signature(name, function)}\n```")
    page.prose(page.described(docstring.prose, place_of(function)))
    _add_sections(page, docstring, "Argument")


def _add_sections(page: Page, docstring: Docstring, what: str) -> None:
    rows = [
        [", ".join(f"`{name}`" for name in names), inline(text)]
        for names, text in docstring.entries.items()
        # Nearly every function has this argument, so the top of the page describes it.
        if names != ("db",)
    ]
    page.table([what, "Meaning"], rows)
    page.add(docstring.returns and f"Returns: {inline(docstring.returns)}")
    for error, text in docstring.raises.items():
        page.add(f"Raises `{error}`: {inline(text)}")


def _add_class(
    page: Page, kind: type, titles: dict[Any, str], catalogues: Sequence[Catalogue]
) -> None:
    docstring = docstring_of(kind)
    if constructor := _constructor(kind):
        page.add(f"```py\n{constructor}\n```")
    keys_link = _keys_link(page, kind, catalogues)
    prose = docstring.first_paragraph if keys_link else docstring.prose
    page.prose(page.described(prose, place_of(kind)))
    if bases := _nearest_bases(page, kind, titles):
        page.add(f"It is a subclass of {listed(bases)}.")
    if keys_link:
        page.add(f"It has the attributes that are listed under {keys_link}.")
    if not any(catalogue.home_of(kind) for catalogue in catalogues):
        _add_sections(page, docstring, "Name")
    if issubclass(kind, drivers.Config):
        # A driver only reads the keys of its settings. Their methods are for labctl.
        return
    for name, member in _members(kind, titles).items():
        if isinstance(member, property | cached_property):
            page.add(f"**`{kind.__name__}.{name}`**: {inline(member.__doc__ or '')}")
        else:
            _add_function(page, f"{kind.__name__}.{name}", getattr(member, "__func__", member))


def _constructor(kind: type[Any]) -> str:
    """How to make one, if the class says so itself. A model's keys have a page of their own."""
    # The classes of the package labctl come from its functions, and are not for users to make.
    if issubclass(kind, BaseModel) or kind.__module__.startswith("labctl."):
        return ""
    if is_dataclass(kind):
        return dataclass_signature(kind)
    return signature(kind.__name__, kind.__init__) if "__init__" in vars(kind) else ""


def _nearest_bases(page: Page, kind: type, titles: dict[Any, str]) -> list[str]:
    """The closest of its base classes that are public or are Python's own."""
    known = [
        base
        for base in kind.__mro__[1:-1]
        if base in titles or (base.__module__ == "builtins" and issubclass(base, BaseException))
    ]
    nearest = [base for base in known if not any(base in other.__mro__[1:] for other in known)]
    names = {base: f"`{base.__name__}`" for base in nearest}
    return [
        page.link(text, titles[base]) if base in titles else text for base, text in names.items()
    ]


def _members(kind: type, titles: dict[Any, str]) -> dict[str, Any]:
    """The documented methods and properties that no public base class lists already."""
    listed_bases = {each for base in kind.__mro__[1:] if base in titles for each in base.__mro__}
    found: dict[str, Any] = {}
    for base in reversed(kind.__mro__):
        is_ours = base.__module__.partition(".")[0] in [each.__name__ for each in PACKAGES]
        if base in listed_bases or not is_ours:
            continue
        for name, member in vars(base).items():
            is_method = inspect.isfunction(getattr(member, "__func__", member))
            is_member = is_method or isinstance(member, property | cached_property)
            if is_member and not name.startswith("_") and member.__doc__:
                found[name] = member
    return found


def _keys_link(page: Page, record: type, catalogues: Sequence[Catalogue]) -> str:
    """Links to the sections that list the keys of `record`, if there are any."""
    for catalogue in catalogues:
        homes = (catalogue.home_of(base) for base in record.__mro__)
        links = [page.link(home.title, home.title, home.page) for home in homes if home]
        if links and keys_of(record):
            return listed(links)
    return ""
