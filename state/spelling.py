"""How errors and warnings name an option: each front end spells it its own way.

A message calls `option` with the name that the settings and the Python API use. It comes out as a
command-line flag, unless the work runs within another front end's `spelling`.
"""

import contextlib
import shlex
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple


class Option(NamedTuple):
    name: str
    value: object = None  # the one that was given or is advised, or a placeholder such as NAME
    key: str | None = None  # which entry of an option that is a table, such as `columns`


Spelling = Callable[[Option], str]


def flag_name(name: str) -> str:
    return name.replace("_", "-").replace("columns", "column")


def as_flag(option: Option) -> str:
    name, value, key = option
    if value is None:
        return f"--{flag_name(name)}"
    return f"--{flag_name(name)} {shlex.quote(f'{key}={value}' if key else str(value))}"


_current: ContextVar[Spelling] = ContextVar("spelling", default=as_flag)


def option(name: str, value: object = None, key: str | None = None) -> str:
    """Call it when the message is made, and not when its module is loaded."""
    return _current.get()(Option(name, value, key))


@contextlib.contextmanager
def spelling(spell: Spelling) -> Iterator[None]:
    token = _current.set(spell)
    try:
        yield
    finally:
        _current.reset(token)
