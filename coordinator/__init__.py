"""The coordinator: hands out plans, tracks members, and changes a running network.

It is a state machine with no socket, and is never in the path of a step. `coordinator` routes the
messages and moves between the phases. A run begins in `start`, or is taken over in `adoption`. Its
manifest and clock are in `run_state`, and what is known of each agent is in `roster`. While it
runs, `distribution` sends the plans, `supervision` watches for failures, and `changes` carries out
operators' requests. `ending` makes the result. `snapshot` and `state_folder` keep a run on disk.
"""

from .run_state import Progress

__all__ = ["Progress"]
