"""What the text of one cell stands for: a number, a failed run or words."""

import re
import unicodedata
from collections.abc import Sequence

from ...inputs.discrete import FORMULA_STARTS

# Fortran leaves out the letter of an exponent of three digits.
_WIDE_EXPONENT = re.compile(r"[+-]?[0-9]?\.[0-9]+[+-][1-3][0-9]{2}")
_NUMBER = re.compile(rf"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][+-]?[0-9]+)?|{_WIDE_EXPONENT.pattern}")
_DECORATED = re.compile(rf"[(<>~$€£]? ?({_NUMBER.pattern}) ?[^0-9]{{0,6}}")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}(?P<mark>[.,' ])[0-9]{3}(?:(?P=mark)[0-9]{3})*([.,][0-9]+)?")
_NO_RESULT = re.compile(r"|(?i:[+-]?(nan|inf|infinity)|na|n/a|null|none)|#[A-Z/0]+[!?]?|\*{3,}")
TRUTH_VALUES = {"false": 0.0, "true": 1.0}


def cleaned(cell: str) -> str:
    """Return a cell without spare spaces, and without the marks that keep it text in a spreadsheet."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\u2212", "-").replace("\u200b", "")
    cell = " ".join(cell.split())
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell[:1] == "'" and (cell[1:2] in FORMULA_STARTS or _NUMBER.fullmatch(cell[1:])) else cell


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _THOUSANDS.fullmatch(cell))


def is_no_result(cell: str) -> bool:
    """Say whether a cell stands for a failed run: it is empty, NaN or the like, an error, or Fortran's overflow."""
    return bool(_NO_RESULT.fullmatch(cell))


def holds_numbers_as_text(cells: Sequence[str]) -> bool:
    """Say whether most cells are numbers with something added, such as (0.5), 0.5-, 5 % or 3.2 m."""
    return 2 * sum(bool(_DECORATED.fullmatch(cell)) for cell in cells) > len(cells)


def with_exponents(text: str) -> str:
    """Rewrite Fortran's exponents, as in 1.5D+03 and 0.123-105, in the usual way."""
    return f"{text[:-4]}e{text[-4:]}" if _WIDE_EXPONENT.fullmatch(text) else text.lower().replace("d", "e")


def as_number(cell: str, decimal_mark: str) -> float | None:
    """Return the number or truth value that a cell holds, or None."""
    if (grouped := _THOUSANDS.fullmatch(cell)) and grouped["mark"] != decimal_mark:
        cell = cell.replace(grouped["mark"], "")
    if _NUMBER.fullmatch(cell) and ("," if decimal_mark == "." else ".") not in cell:
        return float(with_exponents(cell.replace(",", ".")))
    return TRUTH_VALUES.get(cell.lower())
