"""Reading a workbook's sheet as rows of text."""

import io
import re
import zipfile
import zlib
from typing import Any, NamedTuple
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from ...common import UmfastError
from ..atomic import PathLike

MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MOST_BYTES = 100 * 2**20  # unpacked
_MOST_CELLS = 5_000_000  # in the rectangle that holds a sheet's cells, all of which the reader allocates
_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})([0-9]{1,9})"[^>/]*>')
_DAMAGE = CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError, EOFError, KeyError, RuntimeError
_FORMULA = re.compile(rb"<(?:\w+:)?c ([^>]*)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^<]*<[^>]*>)\s*(?:<(?:\w+:)?v>([^<]*))?")
_TO_BE_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)"')


def _too_large(path: PathLike, limit: str) -> UmfastError:
    return UmfastError(f"{path} is too large a workbook: the limit is {limit}. Save the sheet as CSV.")


class Sheet(NamedTuple):
    """A sheet is `uncalculated` if a formula in it has no true result stored."""

    rows: list[list[str]]
    uncalculated: bool


def _require_small(xml: bytes, path: PathLike) -> None:
    if cells := _CELL.findall(xml):
        last = max({letters for letters, _ in cells}, key=lambda letters: (len(letters), letters))
        columns = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last)))
        if columns * max(int(row) for _, row in cells) > _MOST_CELLS:
            raise _too_large(path, f"{_MOST_CELLS:,} cells from A1 to the last one used")


def _is_uncalculated(xml: bytes, awaits_calculation: bool) -> bool:
    """Libraries that write formulas store no result, or else store 0 and ask the spreadsheet to calculate on opening.

    A formula whose result is empty text has been calculated, and says so by its type.
    """
    results: dict[bytes, set[bytes]] = {}
    for attributes, result in _FORMULA.findall(xml):
        if not result and b't="str"' not in attributes:
            return True
        column = b"".join(re.findall(rb'\br="([A-Z]+)', attributes))
        results.setdefault(column, set()).add(result)
    return awaits_calculation and any(own <= {b"0", b"0.0"} for own in results.values())


def _visible_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Return the archive's member for each visible sheet of an .xlsx file, by the sheet's name."""
    if "xl/workbook.xml" not in archive.namelist():
        return {}
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {relation.get("Id"): relation.get("Target", "") for relation in relations}
    parts = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        if sheet.get("state", "visible") == "visible":
            target = next((targets[value] for key, value in sheet.attrib.items() if key.endswith("}id")), "")
            parts[sheet.get("name", "")] = "xl/" + target.lstrip("/").removeprefix("xl/")
    return parts


def _checked(raw: bytes, path: PathLike) -> set[str]:
    """Raise if the workbook is too large to load. Return the names of the visible sheets that are uncalculated."""
    if len(raw) > _MOST_BYTES:
        raise _too_large(path, f"{_MOST_BYTES >> 20} MB")
    uncalculated = set()
    if raw.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise _too_large(path, f"{_MOST_BYTES >> 20} MB unpacked")
            for name, part in _visible_parts(archive).items():
                _require_small(xml := archive.read(part), path)
                book = archive.read("xl/workbook.xml")
                if _is_uncalculated(xml, b"calcPr" not in book or bool(_TO_BE_CALCULATED.search(book))):
                    uncalculated.add(name)
    return uncalculated


def _text(cell: Any) -> str:
    """In full precision, and in a form that holds no decimal mark, which text cells might contradict."""
    if isinstance(cell, bool) or not isinstance(cell, int | float):
        return str(cell)
    mantissa, _, exponent = repr(float(cell)).removesuffix(".0").partition("e")
    whole, _, decimals = mantissa.partition(".")
    return f"{whole}{decimals}e{int(exponent or 0) - len(decimals)}" if decimals or exponent else whole


def read_sheets(raw: bytes, path: PathLike) -> dict[str, Sheet]:
    """Return the visible sheets, by name. Formulas give their stored results."""
    try:
        uncalculated = _checked(raw, path)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = [sheet.name for sheet in book.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except _DAMAGE as error:
        raise UmfastError(
            f"{path} is not a workbook that can be read ({error}). It may be damaged, locked by a password, or "
            "another kind of archive. Save the sheet as CSV."
        ) from None
    return {name: Sheet([list(map(_text, row)) for row in rows], name in uncalculated) for name, rows in sheets.items()}
