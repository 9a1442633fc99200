"""What a page sends to the network: disturbances for the agents, and targets for the reference."""

import asyncio
import json
import secrets
from typing import Any

import msgspec

from h2sync.common.errors import MessageError
from h2sync.wire import Disturbance
from h2sync.wire.messages.codec import Number, decode_request
from h2sync.wire.messages.running import Answer
from h2sync.wire.transport.connection import Connection

from .board import Board

_GLANCE, _GLANCES_PER_TRY = 0.02, 25
# The coordinator must hear from every agent before it answers.
_AGENT_TRIES, _COORDINATOR_TRIES = 6, 30


class _Target(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    value: dict[str, Number] | list[Number | None]
    within: Number | None = None
    at: Number | None = None


class Requests:
    """Checks each request, publishes it, and waits for its answer. Faults raise `MessageError`."""

    def __init__(self, board: Board, connection: Connection) -> None:
        self._board = board
        self._connection = connection

    async def disturb(self, agent: str, body: bytes) -> Answer:
        """Send a disturbance to one agent."""
        board = self._board
        if board.curves is None or agent not in board.curves.plans.latest.agents:
            raise MessageError(f"no agent {agent[:80]!r} is in a run")
        names = board.curves.plans.names.channels
        disturbance = Disturbance.from_dict(decode_request(body))
        if disturbance.kind != "clear" and len(disturbance.value) != len(names):
            raise MessageError(
                f"value has {len(disturbance.value)} entries, but needs {len(names)}: "
                + ", ".join([*map(repr, names[:12]), *["…"] * (len(names) > 12)])
            )
        topic = board.topics.of("disturb", agent)
        return await self._ask("agent", topic, disturbance.to_dict(), _AGENT_TRIES)

    async def goto(self, body: bytes) -> Answer:
        """Send a target to the coordinator, which knows what the plant can reach."""
        board = self._board
        if board.curves is None:
            raise MessageError("no run has been heard of")
        try:
            target = msgspec.convert(decode_request(body), _Target)
        except msgspec.ValidationError as error:
            raise MessageError(f"a target has numbers for value and within: {error}") from None
        # Only now, so that an account that may not read the replies can still watch.
        self._connection.subscribe([*board.subscriptions, board.topics.of("reply")])
        topic, table = board.topics.of("goto"), msgspec.to_builtins(target)
        return await self._ask("coordinator", topic, table, _COORDINATOR_TRIES)

    async def _ask(self, who: str, topic: str, table: dict[str, Any], tries: int) -> Answer:
        if self._board.over:
            raise MessageError("the run is over")
        token = secrets.token_hex(8)
        with self._board.expecting(token) as answers:
            # The id makes a repeat harmless, and either message may get lost.
            for _ in range(tries):
                self._connection.publish(topic, json.dumps(table | {"id": token}).encode())
                for _ in range(_GLANCES_PER_TRY):
                    await asyncio.sleep(_GLANCE)
                    if answers:
                        return answers[0]
        raise MessageError(
            f"no answer: check that the {who} runs, and that the dashboard may publish to {topic}"
        )
