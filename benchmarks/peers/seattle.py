"""Where the real sales are."""

from pathlib import Path

from harness import Unavailable


def seattle_sales(data: Path) -> Path:
    path = data / "seattle" / "sales.csv"
    if not path.is_file():
        raise Unavailable(f"it needs {path}; name the folder that holds seattle/ with --data")
    return path
