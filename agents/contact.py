"""Which coordinator an agent follows."""

from h2sync.common.errors import MessageError
from h2sync.wire.messages.plan import Plan
from h2sync.wire.messages.running import HEARTBEAT, SILENCE, Beacon

_REMEMBERED = 8


class CoordinatorContact:
    """An agent follows one coordinator until that is gone, so two cannot both give it plans."""

    def __init__(self, now: float) -> None:
        self.beacon: Beacon | None = None
        self._heard_at = now
        self._serials: dict[str, int] = {}

    @property
    def instance(self) -> str | None:
        """The coordinator that we follow."""
        return self.beacon.instance if self.beacon else None

    @property
    def serial(self) -> int:
        """The serial of its last plan."""
        return self._serials.get(self.instance or "", 0)

    @property
    def heartbeat(self) -> float:
        """The time between beacons, and between our statuses. A large network has fewer."""
        return self.beacon.heartbeat if self.beacon else HEARTBEAT

    def silence(self, now: float) -> float:
        """For how long it has said nothing."""
        return now - self._heard_at

    def overslept(self, seconds: float, now: float) -> None:
        """We could not listen for this long, which says nothing about the coordinator."""
        self._heard_at = min(now, self._heard_at + seconds)

    def take_beacon(self, beacon: Beacon, now: float) -> bool:
        """Note a beacon, and return whether its sender is, or now becomes, the one we follow."""
        if beacon.instance != self.instance:
            last, recent = self.beacon, self.silence(now) < SILENCE * self.heartbeat / HEARTBEAT
            alive = last is not None and last.phase != "offline" and recent
            if alive or beacon.phase == "offline":
                return False
        self.beacon, self._heard_at = beacon, now
        return True

    def take_plan(self, plan: Plan) -> bool:
        """Return whether a plan is news, or raise `MessageError` if it is from somebody else.

        Plans are repeated and may overtake each other. Serials are kept for several coordinators,
        since we may return to one that was only cut off.
        """
        if plan.coordinator != self.instance:
            raise MessageError("the plan is from another coordinator")
        if plan.serial <= self.serial:
            return False
        recent = list(self._serials.items())[1 - _REMEMBERED :]
        self._serials = dict(recent) | {plan.coordinator: plan.serial}
        return True
