"""Text files as people save them."""

import codecs
import re
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LARGEST = 100_000_000  # bytes
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def read_text(path: Path) -> str:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.stat().st_size > _LARGEST:
        raise ValueError(f"{path} is over {_LARGEST // 10**6} MB, too large for a description.")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")  # what Windows calls ANSI in the West
    if "\0" in text:
        raise ValueError(f"{path} is not plain text. Save it as UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")


def read_numbers(path: Path, per_line: int) -> NDArray[np.float64]:
    """(lines, per_line). A title, blank lines and comments after ``#`` or ``%`` are passed over."""
    rows: list[tuple[int, str, list[float]]] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        content = re.split("[#%]", line)[0].replace("−", "-")
        fields = [field for field in re.split(r"[\s,;\"]+", content) if field]
        numeric = [bool(_NUMBER.fullmatch(field)) for field in fields]
        if fields and all(numeric):
            rows.append((number, line, [float(field) for field in fields]))
        elif fields and (rows or numeric[0]):
            raise ValueError(f"{path}, line {number}: {line.strip()!r} is not plain numbers.")
        elif re.search(r"\brad(ians?)?\b", line.replace("_", " "), re.IGNORECASE):
            warnings.warn(
                f"{path} speaks of radians, but angles are read as degrees.", stacklevel=2
            )
    if not rows:
        raise ValueError(f"{path} holds no numbers.")
    if per_line == 1 and len(rows) == 1:
        return np.array(rows[0][2])[:, None]
    for number, line, values in rows:
        if len(values) != per_line:
            raise ValueError(
                f"{path}, line {number}: {line.strip()!r} holds {len(values)} numbers, not "
                f"{per_line}. Keep only those wanted, with a point as the decimal mark."
            )
    return np.array([values for *_, values in rows])
