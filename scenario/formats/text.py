"""The one place where files are opened and their bytes become text."""

import math
import os
import re
import unicodedata
from pathlib import Path

from charset_normalizer import from_bytes

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import FILE_BYTES
from h2sync.common.wording import brief

_MARKED = ["utf_16", "utf_32"]
_NOT_TEXT = {
    b"PK\x03\x04": "is a spreadsheet or a zip archive: save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "is an Office document of the old kind: save it as CSV or .xlsx",
    b"\x1f\x8b": "is compressed with gzip: unpack it first",
    b"\x89MCAP": "is a recording: give it to plot, export or replay",
    b"{\\rtf": "is rich text: save it as plain text",
    b"version https://git-lfs": "is a Git LFS pointer: fetch the file with `git lfs pull`",
}
# What other code pages, and damaged UTF-8, look like when they are read as the Western one.
_FOREIGN = re.compile(r"[^\0-\x7f\xa0]{3}|[ÂÃ][\xa1-\xbf]|[\ufffd£¥¹³¼¾¿¯Ÿ]")


def resolve(value: object, key: str, folder: Path | None) -> Path:
    """The file that `key` names. `folder` is None where a scenario may name no file."""
    if folder is None:
        raise ScenarioError(f"{key} names a file, which a scenario from the network may not do")
    if not isinstance(value, str | os.PathLike) or not str(value):
        raise ScenarioError(f"{key} is {brief(value)}, but must be the path of a file")
    name = str(os.fspath(value))
    if not name.isprintable():
        raise ScenarioError(
            f"{key} {brief(name)} holds a control character: write / in place of \\"
        )
    # Windows reads / as well, so a scenario written there works everywhere.
    return folder / os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111 (never raises)


def read_bytes(path: Path) -> bytes:
    """The content of a file that is neither empty nor too large."""
    try:
        if path.is_dir():
            raise ScenarioError("is a folder: name a file in it")
        with path.open("rb") as file:
            data = file.read(FILE_BYTES + 1)
    except FileNotFoundError:
        raise ScenarioError("there is no such file") from None
    except ScenarioError:
        raise
    except (OSError, ValueError) as error:
        raise ScenarioError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(data) > FILE_BYTES:
        raise ScenarioError(f"the file is larger than the limit of {FILE_BYTES // 2**20} MiB")
    if not data:
        raise ScenarioError("the file is empty")
    return data


def decode(data: bytes, encoding: str | None = None) -> str:
    """Text without a byte-order mark, and with \\n for every kind of line end."""
    for start, problem in _NOT_TEXT.items():
        if data.startswith(start):
            raise ScenarioError(problem)
    encoding = _unicode_encoding(data) or _declared(data) or encoding
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ScenarioError(f"encoding {brief(encoding)} is unknown: try utf-8 or cp1252") from None
    except ValueError:
        if encoding:
            raise ScenarioError(f"is not valid {encoding} text: save it as UTF-8") from None
        text = data.decode("cp1252", errors="replace")
        _check_western(text)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise ScenarioError("is not a text file, nor a binary format that can be read here")
    # No-break spaces come with text pasted from the web, and split accents with text from macOS.
    text = unicodedata.normalize("NFC", text.replace("\xa0", " "))
    return re.sub(r"\r\r?\n|\r", "\n", text)


def _unicode_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark or zero bytes show.

    Offered more, the library takes short tables for Chinese in UTF-16, and by default it refuses
    those with many symbols.
    """
    # UTF-16 without its mark has a zero byte beside each ASCII character.
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    wide = abs(even - odd) > len(data[:400]) / 5
    unmarked = ("utf_16_be" if even > odd else "utf_16_le") if wide else "utf_8"
    found = from_bytes(data, cp_isolation=[*_MARKED, unmarked], threshold=math.inf).best()
    return found.encoding if found and (found.bom or wide) else None


def _declared(data: bytes) -> str | None:
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""", data)
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode()
    return None


def _check_western(text: str) -> None:
    for index, line in enumerate(text.splitlines(), 1):
        if _FOREIGN.search(re.split("[#%]", line, maxsplit=1)[0]):
            raise ScenarioError(
                f"line {index} is neither UTF-8 nor Western Windows text, and a file does not say "
                "which code page it uses: save it as UTF-8 (or set graph.encoding or "
                "reference.encoding)"
            )
