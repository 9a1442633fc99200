"""The loop of the network as it is: each agent's true plant, and a stand-in for lost samples."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from h2sync.common.arrays import Array

from ..model.connectivity import REFERENCE
from ..model.fleet import Matrices
from ..model.graph import Graph
from ..model.integral import enlarged, hold, with_integrators
from ..model.plant import Plant
from ..solvers.linear_algebra import root_parts
from ..solvers.mean_square import LossyLoop
from .common_motion import Body, common_motion, costs_nothing, quotient


@dataclass(frozen=True, eq=False)
class TrueNetwork:
    """`plant` is the nominal one. A `step` of None gives the continuous loop.

    `rule` says what stands in for a lost sample. "zero" has the fewest states, so it also serves
    where nothing is lost.
    """

    plant: Plant
    drift: float
    graph: Graph
    fleet: Mapping[str, Matrices]
    F: Array
    G: Array
    step: float | None
    delay: int
    rule: str

    @property
    def visible(self) -> bool:
        """Whether every agent has the nominal plant's states, of which z is made."""
        return all(each.visible for each in self.fleet.values())

    @property
    def size(self) -> int:
        """The loop's states, with the common motion."""
        (inputs, states), nodes = self.F.shape, len(self.graph.nodes)
        links, extra = len(self.graph.node_links), len(self.plant.A)
        size = nodes * (states + inputs * self.delay)
        size += sum(len(each.A) - extra for each in self.fleet.values())
        size += states * (links if self.rule == "predict" else nodes)
        return int(size + (self.rule == "hold") * links * (inputs + len(self.plant.C1)))

    @property
    def finite(self) -> bool:
        """Whether the cost of a stable loop is finite. No noise drives a leader's motion."""
        return self.graph.source is not None or costs_nothing(self._bodies, self._motion)

    @cached_property
    def stable_without_loss(self) -> bool:
        return self.without_loss().loop.stable(0.0)

    @cached_property
    def settles_at_rest(self) -> bool:
        """Whether, without loss, the followers settle behind a source that stays at zero."""
        if self.graph.source is None:
            return False
        still = replace(Matrices.of(self.plant), A=-np.eye(len(self.plant.A)))
        fleet = {**self.fleet, self.graph.source: still}
        return replace(self, fleet=fleet, rule="zero").loop.stable(0.0)

    def without_loss(self) -> "TrueNetwork":
        return replace(self, rule="zero")

    @cached_property
    def _bodies(self) -> list[Body]:
        nominal = Matrices.of(self.plant)
        made: dict[tuple[int, bool], Body] = {}
        bodies = []
        for node in self.graph.nodes:
            true, leads = self.fleet.get(node, nominal), node == self.graph.source
            if (key := (id(true), leads)) not in made:
                made[key] = self._body(true, leads)
            bodies.append(made[key])
        return bodies

    def _body(self, true: Matrices, leads: bool) -> Body:
        (n, m), step, visible = true.B.shape, self.step, self.visible
        A, B, C1, E, D1 = true.A, true.B, true.C1, true.E, true.D1
        C2 = self.plant.C2 if visible else np.zeros((len(self.plant.C2), n))
        S = np.eye(n) if step is None else true.hold(step)[1]
        if self.drift and leads:
            # A leader's r is zero, so its integrators never leave zero, and are no states.
            B, C2 = np.pad(B, ((0, 0), (0, m))), np.pad(C2, ((0, m), (0, 0)))
        elif self.drift:
            A, B, C1, E, D1, C2, _ = enlarged(A, B, C1, E, D1, C2, self.plant.D2, self.drift)
            S = linalg.block_diag(S, (step or 1) * np.eye(m))
        shown = np.vstack([C1, np.eye(n * visible, len(A))])
        return Body(A, B, C1, E * (not leads), D1 * (not leads), C2, S, shown)

    @cached_property
    def _motion(self) -> list[Array]:
        return common_motion(self._bodies)

    @cached_property
    def loop(self) -> LossyLoop:
        """The state is the plants', the observers', the delayed inputs, and what `hold` keeps."""
        model, graph, F, G = with_integrators(self.plant, self.drift), self.graph, self.F, self.G
        (m, n), p, predicts = F.shape, len(model.C1), self.rule == "predict"
        S = np.eye(n) if self.step is None else hold(model, self.step)
        links = _Links.of(graph)
        count, nodes = links.between.shape
        project, embed = quotient(self._motion, root_parts(graph.node_laplacian)[0][0])

        sizes = [project.shape[0], n * (count if predicts else nodes), *[m * nodes] * self.delay]
        sizes.append((p + m) * count * (self.rule == "hold"))
        everything, edges = sparse.eye_array(sum(sizes), format="csr"), np.cumsum([0, *sizes])
        reduced, observers, *queue, held = (
            everything[edges[k] : edges[k + 1]] for k in range(len(sizes))
        )

        def each(matrix: Any) -> Any:
            blocks = [sparse.csr_array(matrix(body)) for body in self._bodies]
            return sparse.block_diag(blocks, format="csr")

        x = embed @ reduced
        w = _kron(links.summed, np.eye(n)) @ observers if predicts else observers
        inputs = [_kron(nodes, F) @ w, *queue]
        u = inputs[-1]
        # A link carries (Δy, Δu), scaled so that each entry moves an observer about as much.
        gains = np.hstack([G, model.B])
        scale = np.linalg.norm(gains, axis=0)
        scale[scale == 0] = 1
        as_y, as_u = np.split(np.diag(scale), [p], axis=1)
        true = _kron(links.between, as_y) @ each(lambda body: body.C1) @ x
        true += _kron(links.between, as_u) @ u
        true_noise = _kron(links.between, as_y) @ each(lambda body: body.D1)
        gap = true
        if predicts:
            own = _kron(count, as_y @ model.C1) + _kron(links.returned, as_u @ F)
            gap = true - own @ observers - _kron(links.receiver, as_u) @ u
        into = observers.T @ _kron(count if predicts else links.summed, S @ (gains / scale))
        if self.rule == "hold":
            gap, into = true - held, into + held.T

        moved = each(lambda body: body.S @ body.A) @ x + each(lambda body: body.S @ body.B) @ u
        filtered = _kron(observers.shape[0] // n, S @ (model.A - G @ model.C1)) @ observers
        change = reduced.T @ project @ moved + observers.T @ filtered + into @ true - held.T @ held
        for newer, older in zip(inputs, queue, strict=False):
            change += older.T @ (newer - older)
        z = each(lambda body: body.C2) @ x + _kron(nodes, model.D2) @ u
        lossy = np.flatnonzero(np.repeat(links.lossy, p + m))
        return LossyLoop(
            change=change,
            E=reduced.T @ project @ each(lambda body: body.S @ body.E) + into @ true_noise,
            C=_kron(links.pairs, np.eye(len(model.C2))) @ z,
            into=into.tocsc()[:, lossy],
            gap=gap.tocsr()[lossy],
            gap_noise=true_noise.tocsr()[lossy],
            width=p + m,
        )


@dataclass(frozen=True, eq=False)
class _Links:
    """Sparse maps between signals by node and signals by link.

    `between` is receiver less sender, `summed` adds each node's links with their weights,
    `returned` has the weight of the way back on its diagonal, and `pairs`ᵀ`pairs` is J's weight.
    """

    receiver: Any
    between: Any
    summed: Any
    returned: Any
    pairs: Array
    lossy: list[bool]

    @classmethod
    def of(cls, graph: Graph) -> "_Links":
        place = {node: position for position, node in enumerate(graph.nodes)}
        unit = sparse.eye_array(len(place), format="csr")

        def ends(edges: Any, end: int) -> Any:
            return unit[[place[edge[end]] for edge in edges]]

        links = graph.node_links
        weights = {(sender, to): weight for sender, to, weight in links}
        pairs = ends(graph.pairs, 1) - ends(graph.pairs, 0)
        pairs = sparse.diags_array(np.sqrt([weight for _, _, weight in graph.pairs])) @ pairs
        return cls(
            receiver=ends(links, 1),
            between=ends(links, 1) - ends(links, 0),
            summed=ends(links, 1).T @ sparse.diags_array(np.array(list(weights.values()))),
            returned=sparse.diags_array(np.array([weights.get(key[::-1], 0.0) for key in weights])),
            pairs=np.asarray(np.linalg.qr(pairs.toarray(), mode="r")),
            lossy=[not (graph.pinned and sender == REFERENCE) for sender, _ in weights],
        )


def _kron(left: Any, right: Array) -> Any:
    """A number on the left stands for the identity of that size."""
    left = sparse.eye_array(left) if isinstance(left, int) else sparse.csr_array(left)
    return sparse.kron(left, sparse.csr_array(right), format="csr")
