"""One agent: its plant, its controller, the exchange with its neighbours, and its clock.

`agent` is the state machine that follows a coordinator. It has no socket: `serving` gives it one.
With a plan it takes part in a run, under one of the `clocks`. The clock decides when `loop` does a
step with the plant and the controller, and moves samples between the loop and `exchange`. `sending`
decides what leaves, and `links` which samples count. `checkpoint` saves all of this, and
`telemetry` reports it. A world is a member too, whose part is `world_run`. An agent's plant is then
its `world_port`. `halt` is the emergency stop.

Within a step, vectors are bytes of packed doubles (`packing`). They come off the wire in that form,
and making small arrays would take longer than the arithmetic.
"""

from h2sync.common.errors import ControllerError, PlantError

from .controllers.base import Controller, ControllerSetup
from .plants.base import LocalPlant, PlantSetup, World, WorldSetup

__all__ = [
    "Controller",
    "ControllerError",
    "ControllerSetup",
    "LocalPlant",
    "PlantError",
    "PlantSetup",
    "World",
    "WorldSetup",
]
