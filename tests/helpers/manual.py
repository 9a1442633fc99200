"""Runs a page of the manual as a reader would: each block in turn, in one folder.

`sh` and `python` blocks are run, and must succeed. Blocks in other languages are only shown. A
comment on the line above a block changes that:

    <!-- file: NAME -->      save the block as NAME
    <!-- append: NAME -->    add it to the end of NAME
    <!-- exit: CODE -->      it must end with this exit code
    <!-- output -->          the last block run printed these lines, in this order; "…" stands
                             for anything, and spacing does not count
    <!-- skip: REASON -->    do not run it

What a block starts with `&` lives until the end of the page.
"""

import contextlib
import os
import re
import signal
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from helpers.support import DEADLINE, program

_BLOCK = re.compile(
    r"^(?:<!-- (?P<action>\w+)(?:: (?P<argument>[^\n]*?))? -->\n+)?"
    r"```(?P<language>\w*)\n(?P<text>.*?)^```$",
    re.MULTILINE | re.DOTALL,
)


@dataclass(frozen=True)
class Ran:
    """A block that was run, with what it printed."""

    text: str
    stdout: str
    stderr: str


def run_page(page, folder, *, replace=None, env=None, timeout=2 * DEADLINE):
    """Run the Markdown file `page` in `folder`, and return a `Ran` for each block run.

    `replace` maps text in the blocks to other text, such as a fixed port to a free one. `timeout`
    is in seconds per block.
    """
    source, ran = Path(page).read_text(encoding="utf-8"), []
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    env = os.environ | {"PATH": path, "COLUMNS": "100"} | (env or {})
    with contextlib.ExitStack() as stack:
        for block in _BLOCK.finditer(source):
            action, argument, language, text = block.group("action", "argument", "language", "text")
            line = source.count("\n", 0, block.start()) + 1
            place = f"{Path(page).name}, line {line}"
            for old, new in (replace or {}).items():
                text = text.replace(old, new)
            if action in ("file", "append"):
                with (folder / argument).open("w" if action == "file" else "a") as file:
                    file.write("\n" * (action == "append") + text)
            elif action == "output":
                _check_output(text, ran[-1], place)
            elif action not in (None, "exit", "skip"):
                raise AssertionError(f"{place}: there is no instruction {action!r}")
            elif action != "skip" and language in ("sh", "bash", "python"):
                code, outcome = _run(language, text, folder, env, timeout, stack)
                expected = int(argument) if action == "exit" else 0
                report = f"{place} ended with {code}:\n{text}\n{outcome.stdout}{outcome.stderr}"
                assert code == expected, report
                assert "Traceback" not in outcome.stderr, report
                ran.append(outcome)
    assert ran, f"{page} has nothing to run"
    return ran


def run_shell(text, folder, *, env=None):
    """Run one shell command as `run_page` would."""
    with tempfile.TemporaryDirectory() as scratch:
        page = Path(scratch, "command.md")
        page.write_text(f"```sh\n{text}\n```\n", encoding="utf-8")
        return run_page(page, folder, env=env)[0]


def _run(language, text, folder, env, timeout, stack):
    command = [sys.executable] if language == "python" else [program("bash"), "-eo", "pipefail"]
    # Files, because a pipe would stay open for as long as a background process lives.
    scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    with (scratch / "out").open("wb") as out, (scratch / "err").open("wb") as err:
        process = subprocess.Popen(
            [*command, "-c", text],
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=err,
            cwd=folder,
            env=env,
            start_new_session=True,
        )
    stack.callback(_end_group, process)
    try:
        code = process.wait(timeout)
    except subprocess.TimeoutExpired:
        code = f"no exit in {timeout} s"
    return code, Ran(text, *((scratch / name).read_text("utf-8") for name in ("out", "err")))


def _end_group(process):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def _check_output(text, ran, place):
    printed = " ".join(f"{ran.stdout} {ran.stderr}".split())
    pieces = [" ".join(piece.split()) for piece in re.split("[…\n]", text)]
    pattern = ".*?".join(re.escape(piece) for piece in pieces if piece)
    assert re.search(pattern, printed), f"{place} shows\n{text}\nbut got\n{ran.stdout}{ran.stderr}"
