"""A release, built from its commit, and this checkout, as commands to time alike."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from harness import Costs, Unavailable, megabytes

COMMIT = "a555e1d"
ROOT = Path(__file__).resolve().parents[2]
BUILT = ROOT / ".cache" / "releases"
PACKAGES = ("api", "cli", "models", "report", "state", "stream")


class Build(NamedTuple):
    """A version of tractwise. All run on this interpreter and its libraries."""

    environment: Mapping[str, str]  # what makes Python import it

    def start(self, *arguments: object, **settings: str) -> subprocess.Popen[str]:
        """Start `tractwise ARGUMENTS`, its output piped, with `settings` in its environment."""
        command = [sys.executable, "-P", "-m", "tractwise.cli", *map(str, arguments)]
        environment = {**os.environ, **self.environment, **settings}
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    def run(self, *arguments: object, **settings: str) -> Costs:
        """The CPU time and peak memory of a whole command."""
        with self.start(*arguments, **settings) as process:
            process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, process.args)
        return Costs([usage.ru_utime + usage.ru_stime], megabytes(usage))


CHECKOUT = Build({})


def release(commit: str = COMMIT) -> Build:
    """Unpack the release's source from git, unless an earlier run has."""
    built = BUILT / commit
    if not built.is_dir():
        try:
            command = ["git", "-C", ROOT, "archive", "--prefix=tractwise/", commit, *PACKAGES]
            archive = subprocess.run(command, capture_output=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            raise Unavailable(f"it needs git, and a clone that has commit {commit}") from None
        BUILT.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(dir=BUILT))
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)
            files.extractall(scratch)
        # As a regular package it hides the checkout's, and cannot borrow modules from it.
        (scratch / "tractwise" / "__init__.py").touch()
        scratch.rename(built)
    return Build({"PYTHONPATH": str(built)})
