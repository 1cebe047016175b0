"""Options as a command line, and as a config file."""

import json
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ...state.spelling import flag_name
from ..settings.files import ReadOptions


def _flags(options: ReadOptions) -> Iterator[tuple[str, str]]:
    for name, value in options.model_dump(mode="json", exclude_defaults=True).items():
        flag = f"--{flag_name(name)}"
        if not isinstance(value, dict):
            yield flag, str(value)
            continue
        for key, own in value.items():
            joint = "+" if name.endswith("columns") else ","
            yield flag, f"{key}={own if isinstance(own, str) else joint.join(own)}"


def command_line(path: Path, options: ReadOptions, features: Sequence[str]) -> str:
    flags = [*_flags(options), *([("--features", ",".join(features))] if features else [])]
    return shlex.join(["tractwise", "check", str(path), *(word for flag in flags for word in flag)])


def _toml(value: Any) -> str:
    """TOML spells text, numbers and lists as JSON does."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def config_lines(options: ReadOptions, features: Sequence[str]) -> Iterator[str]:
    if features:
        yield f"features = {_toml(list(features))}"
    if given := options.model_dump(mode="json", exclude_defaults=True):
        yield "[files]"
        yield from (f"{name} = {_toml(value)}" for name, value in given.items())
