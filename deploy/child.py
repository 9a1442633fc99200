"""Starting a Python process that ends when we do."""

import asyncio
import contextlib
import os
import subprocess
import sys

from h2sync.wire.transport.runner import in_thread

# One step is too small a product to share out, and idle BLAS threads spin.
_ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def start_child(*arguments: str) -> "subprocess.Popen[bytes]":
    """Run Python with pipes. The child must exit at the end of its standard input.

    It has a process group of its own, so that Ctrl-C reaches us alone and we end things in order.
    """
    return subprocess.Popen(
        [sys.executable, "-P", *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | _ONE_THREAD,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


async def end_child(child: "subprocess.Popen[bytes]") -> None:
    """Tell a child to end, and wait until it has."""
    if child.stdin is not None:
        with contextlib.suppress(OSError):
            child.stdin.close()

    def wait() -> None:
        try:
            child.wait(5)
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()

    await asyncio.wrap_future(in_thread(wait))
