"""Standard output, which holds a command's answer and nothing else."""

import contextlib
import os
import sys


def reserve_stdout() -> None:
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
