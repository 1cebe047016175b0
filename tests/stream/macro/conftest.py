"""Save a macro file, and read it through the reader or through `check --series`."""

import pytest
import typer
from macro_files import CODE
from typer.testing import CliRunner

from tractwise.cli.check import check
from tractwise.stream.macro.reader import read_macro
from tractwise.stream.messages.batches import Reject
from tractwise.stream.settings.files import ReadOptions

(APP := typer.Typer()).command()(check)


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / f"{CODE}.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(save):
    def read(content, **options):
        return [
            item.code
            if isinstance(item, Reject)
            else (item.event.series, item.event.period, item.event.value)
            for item in read_macro(save(content), ReadOptions(**options))
        ]

    return read


@pytest.fixture
def run(save):
    def run(content, *flags):
        arguments = ["--series", str(save(content)), *flags]
        return CliRunner().invoke(APP, arguments, catch_exceptions=False)

    return run
