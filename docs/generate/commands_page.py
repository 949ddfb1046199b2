"""The page that lists every command, with its arguments and flags."""

import inspect
from collections.abc import Iterator
from pathlib import PurePath
from types import NoneType, UnionType
from typing import Any, Union, cast, get_args, get_origin

from cyclopts import App, Argument, Group

from docs.generate.docstrings import docstring_of
from docs.generate.markdown import Page, inline, listed
from docs.generate.project import entry_points, place_of
from docs.generate.type_words import Vocabulary, literal
from labctl.cli import _COMMANDS, _load_command

_COMMON = "Common options"
# The groups that cyclopts makes for whatever names none.
_DEFAULT_GROUPS = ("Arguments", "Parameters")
_HEADER = ["Argument or flag", "Value", "Default", "Meaning"]
_VOCABULARY = Vocabulary(("table", "tables"), lambda text, _: text)


def commands() -> dict[str, App]:
    """Every command and subcommand, by the words that are typed after `labctl`."""
    top = App()
    own = {name: _load_command(name) for name in _COMMANDS}
    for name, command in (own | entry_points("labctl.commands")).items():
        top.command(command, name=name)
    return dict(_under(top))


def _under(parent: App, words: str = "") -> Iterator[tuple[str, App]]:
    for name in parent:
        if not name.startswith("-"):
            yield f"{words}{name}", parent[name]
            yield from _under(parent[name], f"{words}{name} ")


def commands_page() -> Page:
    """The page."""
    page, found = Page("commands"), commands()
    page.heading(2, _COMMON)
    page.add("Every command takes these flags, before or after its name.")
    first = next(iter(found.values()))
    page.table(_HEADER, [_row(page, first, each) for each in _groups(first)[_COMMON]])
    page.heading(2, "Commands")
    for name, app in found.items():
        page.heading(3, f"`labctl {name}`")
        if app.default_command is None:
            page.prose(page.described(app.help, f"the command labctl {name}"))
        else:
            _add_command(page, name, app)
    return page


def _add_command(page: Page, name: str, app: App) -> None:
    function, groups = app.default_command, _groups(app)
    groups.pop(_COMMON, None)
    page.prose(page.described(docstring_of(function).prose, place_of(function)))
    arguments = [argument for group in groups.values() for argument in group]
    usage = " ".join(["labctl", name, *filter(None, map(_usage, arguments)), "[FLAGS]"])
    page.add(f"Usage: `{usage}`")
    for title, group in sorted(groups.items(), key=lambda item: bool(item[0])):
        page.add(title and f"{title}:")
        page.table(_HEADER, [_row(page, app, argument) for argument in group])


def _groups(app: App) -> dict[str, list[Argument]]:
    """The arguments that `--help` shows, by the title of their group. Most have the title ""."""
    groups: dict[str, list[Argument]] = {}
    for argument in app.assemble_argument_collection(parse_docstring=True):
        if argument.show:
            # By now cyclopts has put each argument in a tuple of groups.
            group = cast(tuple[Group | str, ...], argument.parameter.group)[0]
            title = group.name if isinstance(group, Group) else group
            groups.setdefault("" if title in _DEFAULT_GROUPS else title, []).append(argument)
    return groups


def _usage(argument: Argument) -> str:
    """How the usage line shows an argument. An optional flag is left to the table."""
    if argument.is_var_positional():
        return f"[{argument.name}...]"
    if argument.is_positional_only():
        return argument.name if argument.required else f"[{argument.name}]"
    return f"{argument.name} {argument.name.lstrip('-').upper()}" if argument.required else ""


def _row(page: Page, app: App, argument: Argument) -> list[str]:
    place = f"{place_of(app.default_command)} {argument.name}"
    meaning = page.described(argument.parameter.help or "", place)
    return [f"`{argument.name}`", _value(argument), _default(argument), inline(meaning)]


def _value(argument: Argument) -> str:
    """What follows a flag, in words."""
    if argument.is_flag():
        return ""
    hint = argument.hint
    if get_origin(hint) in (Union, UnionType):
        hint = next(each for each in get_args(hint) if each is not NoneType)
    is_list = get_origin(hint) in (list, tuple)
    in_a_row = is_list and bool(argument.is_var_positional() or argument.parameter.consume_multiple)
    if choices := argument.get_choices():
        words = listed((f"`{each}`" for each in choices), "and" if in_a_row else "or")
        words = f"any of {words}" if in_a_row else words
    else:
        words = _VOCABULARY.words(get_args(hint)[0] if is_list else hint, plural=in_a_row)
    return f"{words}; may be repeated" if is_list and not in_a_row else words


def _default(argument: Argument) -> str:
    default = argument.field_info.default
    if argument.required:
        return "required"
    if argument.is_flag() or default in (None, "", (), inspect.Parameter.empty):
        return ""
    return f"`{_typed(default)}`"


def _typed(value: Any) -> str:
    """A value as it is typed on the command line."""
    if isinstance(value, list | tuple):
        return " ".join(map(_typed, value))
    if isinstance(value, PurePath):
        return value.as_posix()
    return value if isinstance(value, str) else literal(value)
