"""The command group, its log, and how an error ends it."""

import contextlib
import io
import logging
import os
import signal
import sys

import click

from h2sync.common.errors import H2SyncError

from .dashboard import dashboard
from .deploy import deploy
from .design import design
from .init import init
from .measure import measure
from .members import agent, broker, coordinator, world
from .operate import apply, disturb, goto, halt, status, steer, stop
from .recordings import export, plot, record, replay
from .run import demo, run, simulate
from .sweep import sweep
from .tune import tune

_COMMANDS = [
    *(demo, init, design, tune, simulate, run, sweep),
    *(broker, coordinator, agent, world, deploy),
    *(status, disturb, steer, goto, apply, stop, halt),
    dashboard,
    *(record, plot, export, replay, measure),
]


# These run until they are told to end. Every other command owes a result.
_SERVICES = ("broker", "coordinator", "agent", "world", "dashboard")


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            sys.exit("Interrupted before there was a result.")

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_Group, commands=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="h2sync")
@click.pass_context
def h2sync(context: click.Context) -> None:
    """Distributed H2 control of linear agents, over MQTT.

    Exit codes: 0 done, 1 the run failed, 2 bad input, 3 the specification cannot be met.
    """
    if context.invoked_subcommand == "agent":
        # A step is too small to share among threads. BLAS reads this when numpy is imported.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


class _Log(logging.Handler):
    """Writes to whatever standard error is now, so that lines appear above a progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        _say(prefix + record.getMessage())


def main() -> None:
    """Run the command line in `sys.argv`, and exit with its code.

    It takes over this process's SIGTERM, its standard streams and the `h2sync` logger.

    Examples
    --------
    >>> import subprocess, sys
    >>> program = "from h2sync.cli import main; main()"
    >>> subprocess.check_output([sys.executable, "-c", program, "--version"], text=True)
    'h2sync, version ...'
    """
    # A container's first process ignores SIGTERM until it has a handler.
    if sys.argv[1:] and sys.argv[1] in _SERVICES:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    else:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    _reserve_stdout()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace", line_buffering=True)
    log = logging.getLogger("h2sync")
    log.addHandler(_Log())
    log.setLevel(logging.INFO)
    logging.getLogger("mqtt").disabled = True
    try:
        h2sync(prog_name="h2sync")
    except H2SyncError as error:
        _say(f"error: {error}")
        sys.exit(error.exit_code)


def _say(text: str) -> None:
    # Text from the broker must not drive the terminal.
    print("".join(c if c.isprintable() or c == "\n" else "�" for c in text), file=sys.stderr)


def _reserve_stdout() -> None:
    """Send what compiled code and child processes print to standard error.

    They write to descriptor 1, past `sys.stdout`, which gets a descriptor of its own here.
    """
    # Either stream may be closed, or a test's stand-in with no descriptor.
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if sys.stdout.fileno() == 1 and sys.stderr.fileno() == 2:
            sys.stdout.flush()
            ours = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding)
            os.dup2(2, 1)
            sys.stdout = ours
