"""One cell of a sales file as an id, a coordinate or a feature."""

import re

from ..limits import MAX_NUMBER
from .numerals import parse_number
from .options import DecimalMark
from .rows import MISSING, Cell, cell_text

# What spreadsheets make of a long id. Short codes with more zeros, such as 101.00, are tracts.
_WHOLE = re.compile(r"([0-9]+)[.,]0|([0-9]{6,})[.,]0+")
_SCIENTIFIC = re.compile(r"([1-9])(?:[.,]([0-9]+))?[eE]\+([0-9]{1,2})")
_SHIELDED = re.compile(r"""'('*[-=+@].*|[0-9]+)|="([^"]*)\"""", re.DOTALL)
_LOST_DIGITS = "a spreadsheet has rounded this id; export it again with the column as text"


def unshield(text: str) -> str:
    """Text without the `'` or `="…"` that keeps a spreadsheet from reading anything into it."""
    found = _SHIELDED.fullmatch(text) if text.startswith(("'", "=")) else None
    return text if found is None else found[1] or found[2]


def read_id(cell: Cell) -> str:
    """An id as text; empty if there is none."""
    if not isinstance(cell, str):
        if isinstance(cell, float) and abs(cell) >= MAX_NUMBER:
            raise ValueError(_LOST_DIGITS)
        return cell_text(cell)
    if cell.isdigit():
        return cell
    if cell.lower() in MISSING:
        return ""
    if found := _WHOLE.fullmatch(cell):
        return found[1] or found[2]
    if found := _SCIENTIFIC.fullmatch(cell):
        if len(found[2] or "") != int(found[3]):
            raise ValueError(_LOST_DIGITS)
        return found[1] + (found[2] or "")
    return " ".join(unshield(cell).split())


def read_degrees(cell: Cell) -> float:
    """Degrees have no thousands, so either mark is the decimal one."""
    return parse_number(cell, "," if isinstance(cell, str) and "," in cell else ".")


def read_text_feature(cell: Cell) -> Cell:
    """A cell of a column of words, where "None" is a word like any other."""
    if not isinstance(cell, str):
        return cell
    return "" if cell.lower() in MISSING and cell.lower() != "none" else unshield(cell)


def read_number_feature(decimal: DecimalMark, cell: Cell) -> Cell:
    """A cell of a column of numbers. Codes such as 007 and words stay text."""
    if not isinstance(cell, str):
        return cell
    if cell.isdigit():
        plain = cell.isascii() and cell[0] != "0" and len(cell) < 15
        return float(cell) if plain else cell
    try:
        return parse_number(cell, decimal)
    except ValueError:
        return "" if cell.lower() in MISSING else unshield(cell)
