"""report.html: one file that opens offline."""

from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader


def render_report(summary: dict[str, Any], verdict: list[str]) -> str:
    templates = Environment(loader=FileSystemLoader(Path(__file__).parent), autoescape=True)
    return templates.get_template("backtest.html").render(summary=summary, verdict=verdict)
