"""Who leads, and whether one agent's samples reach all the others."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from h2sync.common.errors import DesignError
from h2sync.common.limits import MAGNITUDE
from h2sync.common.values import is_real
from h2sync.common.wording import brief, counted, listing, suggest

from ..solvers.linear_algebra import root_parts
from .edges import Edge, as_id

REFERENCE = "reference"
"""The id under which pinned agents hear the reference."""


def laplacian_of(agents: Sequence[str], links: Iterable[Edge]) -> Any:
    """L = diag(Σ_j a_ij) − a, for links (sender, receiver, weight) between these agents."""
    index = {agent: position for position, agent in enumerate(agents)}
    table = np.array([(index[to], index[sender], weight) for sender, to, weight in links])
    rows, columns, weights = table.reshape(-1, 3).T
    ends = rows.astype(np.int32), columns.astype(np.int32)
    adjacency: Any = sparse.csr_array((weights, ends), shape=(len(index), len(index)))
    return sparse.csr_array(sparse.diags_array(adjacency.sum(axis=1)) - adjacency)


def known_agent(key: str, value: object, agents: Collection[str]) -> str:
    if (agent := as_id(value)) not in agents:
        raise DesignError(
            f"{key} names {brief(agent)}, which is no agent: {suggest(agent, agents)}"
        )
    return agent


def as_pins(pinned: Any, agents: Sequence[str]) -> tuple[tuple[str, float], ...]:
    """(agent, weight) for each entry of a list of ids or of pairs, or of a table of weights."""
    if isinstance(pinned, Mapping):
        pinned = pinned.items()
    elif isinstance(pinned, str) or not isinstance(pinned, Iterable):
        pinned = () if pinned is None else [pinned]
    pins: dict[str, float] = {}
    known = dict.fromkeys(agents)
    for entry in pinned:
        name, weight = entry if isinstance(entry, tuple | list) and len(entry) == 2 else (entry, 1)
        agent = known_agent("reference.pinned", name, known)
        if not (is_real(weight) and 1 / MAGNITUDE <= weight <= MAGNITUDE):
            raise DesignError(
                f"reference.pinned gives agent {agent!r} the weight {brief(weight)}: "
                "give a positive, finite number, or leave the agent out"
            )
        if agent in pins:
            raise DesignError(f"reference.pinned names {agent!r} twice: list it once")
        pins[agent] = float(weight)
    if pins and REFERENCE in known:
        raise DesignError(f"graph has an agent {REFERENCE!r}, the id of the reference: rename it")
    return tuple(pins.items())


def refuse_parts(agents: Sequence[str], laplacian: Any) -> None:
    parts, labels = csgraph.connected_components(laplacian, directed=False)
    if parts > 1:
        members = np.flatnonzero(labels == np.bincount(labels).argmin())
        shown = ", ".join(repr(agents[index]) for index in members[:8])
        raise DesignError(
            f"graph is disconnected: it has {parts} parts, and the smallest has "
            f"{counted(len(members), 'agent')} ({shown}{', …' if len(members) > 8 else ''}). "
            "Add edges that join the parts, or keep only one part"
        )


def unreached(nodes: Sequence[str], laplacian: Any, source: str) -> list[str]:
    """Those whom the samples of `source` never reach, directly or not."""
    found = csgraph.breadth_first_order(abs(laplacian).T, nodes.index(source))[0]
    return [nodes[index] for index in np.setdiff1d(np.arange(len(nodes)), found)]


def refuse_unreached(nodes: Sequence[str], laplacian: Any, source: str, pinned: bool) -> None:
    if lost := unreached(nodes, laplacian, source):
        whose = "the reference" if pinned else f"the leader {source!r}"
        cure = "add them to reference.pinned" if pinned else "choose another graph.leader"
        raise DesignError(
            f"the samples of {whose} never reach {_agents(lost)}: add links that lead there, or "
            f"{cure}. In a directed graph, an edge [from, to] means that `to` hears `from`"
        )


def refuse_unled(agents: Sequence[str], laplacian: Any, leaders: Sequence[str]) -> None:
    lost = set.intersection(*(set(unreached(agents, laplacian, each)) for each in leaders))
    if lost:
        raise DesignError(
            f"no leader's samples reach {_agents([each for each in agents if each in lost])}: add "
            "links that lead there, or add to graph.leaders. In a directed graph, an edge "
            "[from, to] means that `to` hears `from`"
        )


def only_root(agents: Sequence[str], laplacian: Any) -> str | None:
    """The agent of a directed graph that hears nobody, if there is one."""
    roots = root_parts(laplacian)
    deaf = [agents[part[0]] for part in roots if len(part) == 1]
    if len(roots) == 1:
        return deaf[0] if deaf else None
    turn = (
        "An edge [from, to] means that `to` hears `from`, and a matrix's row i is whom i hears: "
        "graph.transpose = true turns every link round"
    )
    if len(deaf) > 1:
        raise DesignError(
            f"{_agents(deaf)} hear nobody, but only one can lead: let the others hear someone, "
            f"pin them all to a [reference], or list them in graph.leaders. {turn}"
        )
    if deaf:
        refuse_unreached(agents, laplacian, deaf[0], pinned=False)
    first, second = ([agents[index] for index in part] for part in roots[:2])
    raise DesignError(
        f"no agent's samples reach all the others: {_agents(first)} hear only each other, and so "
        f"do {_agents(second)}. Add a link from one group to the other. {turn}"
    )


def _agents(names: list[str]) -> str:
    return listing([repr(name) for name in names], "agent")
