"""The one clock whose readings machines get as `now`."""

import time

# Before Python 3.13, `monotonic` ticks every 15.6 ms on Windows, which is longer than many steps.
_COARSE = time.get_clock_info("monotonic").resolution > 1e-4

monotonic = time.perf_counter if _COARSE else time.monotonic
"""Seconds from an arbitrary origin, which need not be that of `time.monotonic`."""
