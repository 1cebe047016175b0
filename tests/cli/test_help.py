import os
import re
import shlex
import subprocess
import sys
import tomllib

import pytest
import typer
from packaging.requirements import Requirement
from support import ROOT, tractwise
from typer.testing import CliRunner

from tractwise.cli.main import app

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_shows_an_example_that_uses_its_own_flags(name):
    shown = CliRunner().invoke(app, [name, "--help"], env={"COLUMNS": "200"})
    assert shown.exit_code == 0 and f"Example: tractwise {name}" in shown.output
    words = shlex.split(re.search("Example: (.*)", COMMANDS[name].help)[1])
    flags = {flag for each in COMMANDS[name].params for flag in (*each.opts, *each.secondary_opts)}
    assert {word for word in words if word.startswith("--")} <= flags


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "tractwise.cli", "export", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numba", "pandas", "scipy", "sqlalchemy", "fastapi"}


def test_the_shell_completes_commands():
    env = {"_TRACTWISE_COMPLETE": "complete_bash", "COMP_WORDS": "tractwise ex", "COMP_CWORD": "1"}
    assert tractwise(env=env).stdout.split() == ["export"]


def test_exit_codes_tell_a_wrong_command_line_from_a_failure(tmp_path):
    wrong = tractwise("export", "--level", "street", check=False)
    failed = tractwise("export", os.fspath(tmp_path), check=False)
    assert (wrong.returncode, failed.returncode) == (2, 1)
    assert failed.stderr.startswith(f"error: {tmp_path / 'index.csv'} cannot be read")


def test_no_typer_is_allowed_that_lacks_choices_from_literal_types():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (typers,) = (each.specifier for each in map(Requirement, needed) if each.name == "typer")
    assert "0.18.0" not in typers and "0.19.0" in typers
