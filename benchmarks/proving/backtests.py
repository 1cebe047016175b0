"""Backtests that are run again only when their code, settings or sales have changed."""

import ast
import functools
import hashlib
import json
import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from .markets import Market

sys.path.append(str(Path(__file__).parents[1] / "peers"))
from release import CHECKOUT, PACKAGES, ROOT, release  # noqa: E402

CACHE = ROOT / ".cache" / "proving"
# A fit runs none of these, so it is kept when only they change.
NOT_IN_FITS = "models/forecasting", "models/marking"


class Variant(NamedTuple):
    """The checkout with some constants changed, or else a commit."""

    constants: Mapping[str, object] = {}
    commit: str | None = None


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def _code(path: Path) -> str | bytes:
    """What a file does: for Python, without its comments and docstrings."""
    if path.suffix != ".py":
        return path.read_bytes()
    tree = ast.parse(path.read_bytes())
    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            node.value.value = None
    return ast.dump(tree)


@functools.cache
def _source(folders: tuple[str, ...], skipped: tuple[str, ...] = ()) -> str:
    files = sorted(path for folder in folders for path in (ROOT / folder).rglob("*.*"))
    files = [path for path in files if path.suffix in (".py", ".csv", ".toml")]
    kept = (path for path in files if not path.relative_to(ROOT).as_posix().startswith(skipped))
    return _digest((ROOT / "constraints.txt").read_bytes(), *map(_code, kept))


def backtest(sales: Path, config: Path, variant: Variant) -> Path:
    """The folder of its results. `cpu_seconds` in it counts the kept fits at their first cost."""
    settings = sorted(item for item in os.environ.items() if item[0].startswith("TRACTWISE_"))
    inputs = hashlib.sha256(sales.read_bytes() + config.read_bytes()).hexdigest()
    out = (
        CACHE
        / "backtests"
        / _digest(variant.commit or _source(PACKAGES), variant, settings, inputs)
    )
    if (out / "cpu_seconds").exists():
        return out
    fits = CACHE / "fits" / _digest(_source(("models",), NOT_IN_FITS), variant)
    start = [Path(__file__).with_name("cached_fits.py"), fits, json.dumps(variant.constants)]
    start = ["-m", "tractwise.cli"] if variant.commit else start
    command = [sys.executable, "-P", *start, "backtest", sales, "--config", config, "--out", out]
    build = release(variant.commit) if variant.commit else CHECKOUT
    out.mkdir(parents=True, exist_ok=True)
    with (out / "log").open("w") as log:
        environment = {**os.environ, **build.environment}
        process = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode, said = os.waitstatus_to_exitcode(status), (out / "log").read_text()
    if process.returncode:
        sys.exit(f"the backtest of {sales} failed:\n{said[-2000:]}")
    kept = 0 if variant.commit else float(said.split()[-1])
    (out / "cpu_seconds").write_text(str(usage.ru_utime + usage.ru_stime + kept))
    return out


def scores(market: Market, variant: Variant, scorer: Path) -> dict[str, float | None]:
    out = backtest(market.sales, market.config, variant)
    kept = out / f"scores-{_digest(scorer.read_bytes(), market.scoring)}.json"
    if not kept.exists():
        command = [sys.executable, scorer, market.sales, out, *market.scoring]
        kept.write_bytes(subprocess.check_output(command))
    return json.loads(kept.read_bytes()) | {"cpu_seconds": float((out / "cpu_seconds").read_text())}
