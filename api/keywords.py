"""Options as a Python caller writes them, for errors and warnings. Not part of the public API."""

import functools
import inspect
from collections.abc import Callable, Container
from typing import ParamSpec, TypeVar

from ..state.spelling import Option, spelling
from ..stream.settings.files import ReadOptions

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
RENAMED = {"state": "folder", "kafka": "source"}


def _as_keyword(parameters: Container[str], option: Option) -> str:
    name = RENAMED.get(option.name, option.name)
    value = {option.key: option.value} if option.key else option.value
    is_of_files = name in ReadOptions.model_fields
    if name in parameters or name in RENAMED.values() or (is_of_files and "files" in parameters):
        return f"`{name}`" if value is None else f"`{name}={value!r}`"
    if "settings" in parameters:
        setting = f"{{{name!r}: {'...' if value is None else repr(value)}}}"
        return f"`settings={{'files': {setting}}}`" if is_of_files else f"`settings={setting}`"
    setting = ".".join(filter(None, ["files" if is_of_files else None, name, option.key]))
    return f"the setting `{setting}{'' if option.value is None else f' = {option.value!r}'}`"


def names_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Have its messages name its own keywords, or else the settings."""
    spell = functools.partial(_as_keyword, inspect.signature(function).parameters)

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with spelling(spell):
            return function(*arguments, **keywords)

    return wrapper
