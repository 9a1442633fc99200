"""TOML and JSON, with errors that show the line and the usual cure."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief

from .text import decode, read_bytes

_HINTS = (
    (r"^```", "remove the Markdown fence"),
    (r"^(//|/\*|%)", "JSON has no comments, and those of TOML begin with #"),
    (r"[“”‘’]", 'use straight quotes (")'),
    (r"\u2212|\u2013", "use a plain hyphen for the minus sign"),
    (r'"[^"]*\\', "write / in place of \\ in a path"),
    (r"[=:]\s*\[[^\"']*(;|\d\s+-?\d)", 'put MATLAB spelling in quotes, as in "[0 1; 2 3]"'),
    (r'=\s*"\s*\[[^"]*$', 'put a matrix of several lines between triple quotes (""")'),
    (r"[=:]\s*-?\d+,\d", "write a decimal point, not a comma"),
    (r"(?<![\w.])\.\d|\d\.(?!\d)", "write a digit on both sides of a decimal point"),
    (r"=\s*[^\W\d][\w./-]*\s*(#|$)", "put text in quotes"),
    (r"^\s*\[agents\.[^\"']*[^\w\]\"'.-]", 'put the id in quotes, as in [agents."my id"]'),
)


def read_document(path: Path) -> Any:
    """The content of a TOML or JSON file. The text decides which, because no TOML opens with {."""
    text = decode(read_bytes(path))
    if text.lstrip().startswith("{") or path.suffix.lower() == ".json":
        return parse_json(text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        raise _syntax_error("TOML", error, text, int(found[1]) if found else 0) from None


def parse_json(text: str) -> Any:
    """JSON in which no key is given twice."""
    try:
        return json.loads(text, object_pairs_hook=_unique)
    except ScenarioError:
        raise
    except (ValueError, RecursionError) as error:
        raise _syntax_error("JSON", error, text, getattr(error, "lineno", 0)) from None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key in entries:
            raise ScenarioError(f"key {brief(key)} is given twice: keep one")
        entries[key] = value
    return entries


def _syntax_error(language: str, error: Exception, text: str, index: int) -> ScenarioError:
    if isinstance(error, RecursionError):
        return ScenarioError(f"the {language} is nested too deeply")
    line = text.split("\n")[index - 1].strip()[:200]
    hint = next((f": {cure}" for pattern, cure in _HINTS if re.search(pattern, line)), "")
    if isinstance(error, json.JSONDecodeError):
        # Python points at the bracket before 3.13, and at the comma since.
        comma = re.compile(r",\s*[]}]").match(text, max(0, text.rfind(",", 0, error.pos + 1)))
        if comma and error.pos < comma.end():
            hint = ": remove the comma before the closing bracket"
    shown = f" in {brief(line)}" if line else ""
    return ScenarioError(f"not valid {language}: {error}{shown}{hint}")
