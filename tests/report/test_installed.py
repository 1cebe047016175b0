import os
import shutil
import subprocess
import sys
import sysconfig

from playwright.sync_api import expect
from support import QUICK_ENV, ROOT, wait_until

FOLDERS = "api", "cli", "models", "report", "state", "stream"


def install_wheel(tmp_path):
    """From a copy, so that the build leaves nothing in the checkout."""
    source, site = tmp_path / "source", tmp_path / "site"
    for name in FOLDERS:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for path in (ROOT / "pyproject.toml", ROOT / "README.md", *ROOT.glob("LICENSE*")):
        shutil.copy(path, source)
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "-q",
        "--no-deps",
        "--no-compile",
        "--target",
    ]
    subprocess.run([*install, site, source], check=True)
    return site


def test_the_demo_shows_its_changing_map_from_an_installed_wheel(tmp_path, visit):
    # With -S, the editable install is out of sight, and only its dependencies can be found.
    path = os.pathsep.join([str(install_wheel(tmp_path)), sysconfig.get_path("purelib")])
    command = [sys.executable, "-S", "-m", "tractwise.cli", "demo", "--months", "84", "--pace", "1"]
    env, log = os.environ | QUICK_ENV | {"PYTHONPATH": path}, tmp_path / "demo.log"
    with log.open("w") as out, subprocess.Popen(command, stdout=out, cwd=tmp_path, env=env) as demo:
        try:
            wait_until(lambda: demo.poll() is not None or "truth" in log.read_text())
            page = visit(log.read_text().partition("dashboard is at ")[2].split()[0])
            expect(page.locator(".shapes path")).to_have_count(48)
            expect(page.locator(".atlas")).not_to_contain_text("approximate")
            month, shapes = page.locator(".timeline strong"), page.locator(".shapes")
            first, colours = month.inner_text(), shapes.inner_html()
            expect(month).not_to_have_text(first)
            assert shapes.inner_html() != colours
            page.close()
        finally:
            demo.terminate()
    assert demo.returncode == 0
