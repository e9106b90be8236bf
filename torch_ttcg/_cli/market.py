"""Reads Matrix Market files as people save them.

SciPy does the parsing. It stops quietly at the first character that is not part of a number, and
skips entries past the declared count, so the text is checked first.
"""

import bz2
import codecs
import gzip
import io
import re
import zlib
from pathlib import Path
from typing import Any

from torch_ttcg._extras import require

_NUMBER = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)"
_NUMBERS_PER_VALUE = {"real": 1, "double": 1, "integer": 1, "complex": 2}
_SYMMETRIES = ("general", "symmetric", "hermitian", "skew-symmetric")


def read(path: Path) -> Any:
    """A SciPy sparse array or a NumPy array. Raises ValueError, in one line, for a bad file."""
    scipy_io = require("scipy.io", "scipy", "Reading a Matrix Market file")
    try:
        return scipy_io.mmread(
            io.BytesIO(_tidy(_decode(path.read_bytes())).encode()), spmatrix=False
        )
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or error}") from None
    except (ValueError, OverflowError, EOFError, zlib.error) as error:
        # SciPy counts the lines of the tidied text.
        cause = re.sub(r"^Line \d+: ", "", str(error))
        raise ValueError(f"{path}: {cause}") from None


def _decode(data: bytes) -> str:
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    elif data.startswith(b"BZh"):
        data = bz2.decompress(data)
    if data.startswith(b"PK\x03\x04") or data[257:262] == b"ustar":
        raise ValueError("this is an archive: unpack it, and give the .mtx file inside")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if wide else "utf-8-sig", errors="replace")


def _tidy(text: str) -> str:
    """The same matrix in the strictest form, once every line is known to be what it should."""
    numbered = enumerate(re.split(r"\r\n|\r|\n", text.lower()), 1)
    lines = [(number, stripped) for number, line in numbered if (stripped := line.strip())]
    layout, field, symmetry = _banner(lines[0][1] if lines else "")
    body = [(number, line) for number, line in lines[1:] if not line.startswith("%")]
    if not body:
        raise ValueError("the line with the matrix's size is missing")

    sparse, parts = layout == "coordinate", _NUMBERS_PER_VALUE[field]
    expected = "rows, columns and entries" if sparse else "rows and columns"
    (size,) = _fields(body[:1], [r"\d+"] * (2 + sparse), expected)
    value = ("one number", "two numbers")[parts - 1]
    expected = f"a row, a column and {value}" if sparse else f"{value} (arrays go column by column)"
    # Fortran writes its exponents with a d.
    body = [(number, line.replace("d", "e")) for number, line in body[1:]]
    entries = _fields(body, [r"\d+"] * (2 * sparse) + [_NUMBER] * parts, expected)
    counts = [int(count) for count in size]
    _check_entries(counts, entries, symmetry)
    _check_lines(counts[: 2 * sparse], [number for number, _ in body], entries)

    banner = f"%%MatrixMarket matrix {layout} {'complex' if parts == 2 else 'real'} {symmetry}"
    rows = (" ".join(word.lstrip("+") for word in row) for row in (size, *entries))
    return "\n".join([banner, *rows, ""])


def _banner(line: str) -> tuple[str, str, str]:
    words = line.lstrip("%").split()
    if words[:2] == ["matrixmarket", "vector"]:
        raise ValueError("a 'vector' file cannot be read: save it as a matrix with one column")
    if len(words) != 5 or words[:2] != ["matrixmarket", "matrix"]:
        raise ValueError(
            "not a Matrix Market file: it must begin with a line such as "
            "'%%MatrixMarket matrix coordinate real general'"
        )
    layout, field, symmetry = words[2:]
    if field == "pattern":
        raise ValueError("a 'pattern' file holds no values: save the matrix as 'real' or 'complex'")
    choices = (("coordinate", "array"), tuple(_NUMBERS_PER_VALUE), _SYMMETRIES)
    for word, allowed in zip(words[2:], choices, strict=True):
        if word not in allowed:
            raise ValueError(f"the first line says {word!r}; expected one of {', '.join(allowed)}")
    return (
        layout,
        field,
        "symmetric" if symmetry == "hermitian" and field != "complex" else symmetry,
    )


def _fields(
    lines: list[tuple[int, str]], shapes: list[str], expected: str
) -> list[tuple[str, ...]]:
    pattern = re.compile(r"\s+".join(f"({shape})" for shape in shapes), re.ASCII)
    rows = []
    for number, line in lines:
        if not (match := pattern.fullmatch(line)):
            spaced = ", separated by spaces" if len(shapes) > 1 else ""
            raise ValueError(f"line {number} must hold {expected}{spaced}; got {line[:60]!r}")
        rows.append(match.groups())
    return rows


def _check_entries(size: list[int], entries: list[tuple[str, ...]], symmetry: str) -> None:
    rows, columns, *declared = size
    if symmetry != "general" and rows != columns:
        raise ValueError(f"a {symmetry} matrix must be square; got {rows} x {columns}")
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    count = declared[0] if declared else rows * columns if symmetry == "general" else triangle
    if len(entries) != count:
        raise ValueError(f"the header calls for {count} entries, but the file has {len(entries)}")
    if declared and symmetry != "general":
        places = {(int(row), int(column)) for row, column, *_ in entries}
        if any(row != column and (column, row) in places for row, column in places):
            raise ValueError(
                f"a {symmetry} file must store one triangle, but this has both: call it 'general'"
            )


def _check_lines(shape: list[int], numbers: list[int], entries: list[tuple[str, ...]]) -> None:
    """Each entry has an index for each axis of ``shape``, and then its value."""
    for number, entry in zip(numbers, entries, strict=True):
        for index, size in zip(entry, shape, strict=False):
            if not 1 <= int(index) <= size:
                raise ValueError(f"line {number}: indices run from 1 to {size}; got {index}")
        if "n" in entry[-1] or "n" in entry[len(shape)]:  # nan or inf
            raise ValueError(f"line {number}: the value is not finite")
