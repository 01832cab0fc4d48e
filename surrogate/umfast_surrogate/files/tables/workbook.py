"""Reading a workbook's sheet as rows of text."""

import io
import re
import zipfile
import zlib
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from ...common import UmfastError
from ..atomic import PathLike

MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MOST_BYTES = 100 * 2**20  # unpacked
_MOST_CELLS = 5_000_000  # in the rectangle that holds a sheet's cells, all of which the reader allocates
_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})([0-9]{1,9})"[^>/]*>')
_UNCALCULATED = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")


def _too_large(path: PathLike, limit: str) -> UmfastError:
    return UmfastError(f"{path} is too large a workbook: the limit is {limit}. Save the sheet as CSV.")


def _check_sheet(xml: bytes, path: PathLike) -> None:
    if cells := _CELL.findall(xml):
        last = max({letters for letters, _ in cells}, key=lambda letters: (len(letters), letters))
        columns = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last)))
        if columns * max(int(row) for _, row in cells) > _MOST_CELLS:
            raise _too_large(path, f"{_MOST_CELLS:,} cells from A1 to the last one used")
    if (found := _UNCALCULATED.search(xml)) and b't="str"' not in xml[
        xml.rfind(b"<c ", 0, found.start()) : found.start()
    ]:
        raise UmfastError(f"{path} has formulas that were never calculated. Open it in a spreadsheet and save it.")


def _check(raw: bytes, path: PathLike) -> None:
    if len(raw) > _MOST_BYTES:
        raise _too_large(path, f"{_MOST_BYTES >> 20} MB")
    if raw.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise _too_large(path, f"{_MOST_BYTES >> 20} MB unpacked")
            for name in archive.namelist():
                if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                    _check_sheet(archive.read(name), path)


def _text(cell: Any) -> str:
    """In full precision, and in a form that holds no decimal mark, which text cells might contradict."""
    if isinstance(cell, bool) or not isinstance(cell, int | float):
        return str(cell)
    mantissa, _, exponent = repr(float(cell)).removesuffix(".0").partition("e")
    whole, _, decimals = mantissa.partition(".")
    return f"{whole}{decimals}e{int(exponent or 0) - len(decimals)}" if decimals or exponent else whole


def read_sheets(raw: bytes, path: PathLike) -> dict[str, list[list[str]]]:
    """The visible sheets, by name. Formulas give their stored results."""
    try:
        _check(raw, path)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = [sheet.name for sheet in book.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise UmfastError(
            f"{path} is not a workbook that can be read ({error}). It may be damaged, locked by a password, or "
            "another kind of archive. Save the sheet as CSV."
        ) from None
    return {name: [[_text(cell) for cell in row] for row in rows] for name, rows in sheets.items()}
