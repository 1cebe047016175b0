"""The layout and the docs."""

import ast
import importlib.util
import json
import re
import runpy
import tomllib

import jsonschema
import pytest
from support import ROOT, SteppedDaemon, sale, small_city

from tractwise.stream.messages import encode_event

LAYERS = ["models", "state", "report", "stream", "api", "cli"]


def sources():
    return [path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")]


def package_of(path):
    return ".".join(["tractwise", *path.relative_to(ROOT).parts[:-1]])


def test_a_folder_imports_only_those_before_it():
    crossings = set()
    for path in sources():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                name = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), package_of(path)
                )
                if name.startswith("tractwise."):
                    crossings.add((path.relative_to(ROOT).parts[0], name.split(".")[1]))
    assert ("stream", "models") in crossings
    assert [pair for pair in crossings if LAYERS.index(pair[0]) < LAYERS.index(pair[1])] == []


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == set(map(package_of, sources()))


def test_the_generated_pages_are_up_to_date():
    for path, text in runpy.run_path(ROOT / "docs" / "generate.py")["pages"]().items():
        assert path.read_text(encoding="utf-8") == text, "run python docs/generate.py"


def test_real_messages_fit_their_schemas(tmp_path):
    with SteppedDaemon(tmp_path) as daemon:
        daemon.feed([*small_city()[:300], sale(price=1)])
        messages = {
            "sale": json.loads(encode_event(small_city()[0])),
            "index-update": daemon.lines()[-1],
            "forecast": daemon.lines("forecasts")[0],
            "rejection": daemon.lines("rejected")[0],
        }
    for name, message in messages.items():
        schema = json.loads((ROOT / "docs" / "schemas" / f"{name}.v1.json").read_text())
        jsonschema.validate(message, schema)
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(message | {"schema_version": 2}, schema)


@pytest.mark.parametrize("name", ["index-update", "forecast", "rejection"])
def test_an_outgoing_schema_promises_every_field(name):
    schema = json.loads((ROOT / "docs" / "schemas" / f"{name}.v1.json").read_text())
    assert schema["required"] == list(schema["properties"])


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    pages, readme = list((ROOT / "docs").glob("*.md")), ROOT / "README.md"
    for page in (readme, *pages):
        for link in re.findall(r"\]\((?!https?:)([^)]+)", page.read_text(encoding="utf-8")):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {link}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {link}"
    assert [page.name for page in pages if f"(docs/{page.name})" not in readme.read_text()] == []
