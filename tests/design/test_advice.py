"""Warnings about poor designs and other controllers, and how a design shows itself."""

from dataclasses import replace

import numpy as np
import pytest

from h2sync.design import DesignError, Graph, Options, Plant, SpecificationError, design
from h2sync.design.curves import curves

CART = [[0, 1], [0, 0]], [0, 1], [1, 0]


@pytest.mark.parametrize(
    "graph", [Graph.family("path", 2), Graph.family("path", 3, directed=True)], ids=repr
)
def test_margins_that_swamp_the_weights_are_named(graph):
    plant = Plant.from_matrices(*CART, state_weight=1e-12, process_noise=1e-10)
    (warning,) = design(plant, graph).warnings
    assert "design.sigma = 0.001 and design.epsilon = 0.001" in warning
    assert "with sigma = 0 and epsilon = 0" in warning
    cured = design(plant, graph, Options(sigma=0, epsilon=0))
    assert cured.cost < 1.5 * cured.floor
    assert cured.warnings == ()


def test_margins_that_cannot_be_zero_get_a_smaller_value_that_works(ring):
    plant = Plant.from_matrices(*CART, state_weight=[0, 1e-8], process_noise=1e-8)
    found = design(plant, ring)
    assert "with sigma = 1e-14 and epsilon = 1e-14" in found.warnings[0]
    assert design(plant, ring, Options(sigma=1e-14, epsilon=1e-14)).cost < found.cost / 100


@pytest.mark.slow
def test_a_cost_far_above_the_floor_gets_advice_that_helps(car):
    graph = Graph.family("path", 20, pinned=[1])
    found = design(car, graph, step=0.002)
    assert 'times the floor: design.method = "refine"' in found.warnings[0]
    refined = design(car, graph, Options(method="refine"), step=0.002)
    assert refined.cost < found.cost / 2


def test_a_gamma_that_only_the_continuous_loop_meets_gets_a_warning(paper, ring):
    found = design(paper, ring, Options(gamma=22), step=0.05)
    assert found.verdict == "met_by_cost"
    assert "sampled loop misses it: its cost is 22.354247" in found.warnings[0]
    assert design(paper, ring, Options(gamma=23), step=0.05).warnings == ()
    lossy = design(paper, ring, Options(gamma=23), step=0.05, loss=0.5)
    assert "actual network misses it" in lossy.warnings[0]


def test_a_reference_keeps_unstable_agents_from_growing():
    plant = Plant.from_matrices(1, 1, 1)
    assert "all of them grow" in design(plant, Graph.family("path", 2)).warnings[0]
    assert "unless it stays" in design(plant, Graph.family("path", 2, leader=1)).warnings[0]
    held = design(plant, Graph.family("path", 2, pinned=[1, 2]), Options(gain_margin=1.5))
    assert held.warnings == ()


def test_the_certificate_disowns_agents_with_another_controller(paper, ring):
    found = design(paper, ring, step=1, loss=0.1, uncovered=["2", "3"])
    assert "another controller runs on agents 2 and 3" in found.warnings[0]
    assert (found.actual, found.to_dict()["uncovered"]) == (None, ["2", "3"])
    with pytest.raises(SpecificationError):
        found.require()
    unused = design(paper, ring, Options(gamma=1e3), step=1, uncovered=ring.agents)
    unused.require()
    assert unused.verdict is None


def test_a_design_that_nobody_uses_need_not_succeed_if_the_step_is_given(ring):
    stuck = Plant.from_matrices(1, 0, 1)
    found = design(stuck, ring, step=0.1, uncovered=ring.agents)
    found.require()
    assert (found.to_dict()["method"], found.cost, found.F.any()) == ("none", None, False)
    assert "not stabilisable" in found.warnings[0]
    for keywords in ({"uncovered": ring.agents}, {"step": 0.1, "uncovered": ring.agents[1:]}):
        with pytest.raises(DesignError, match="not stabilisable"):
            design(stuck, ring, **keywords)


def test_a_design_fits_its_own_plant_and_links_only(paper, ring):
    found = design(paper, ring)
    assert found.fits(paper, Graph.from_edges(ring.edges[::-1]))
    assert not found.fits(replace(paper, B=[0, 2]), ring)
    assert not found.fits(paper, replace(ring, leader="1"))
    assert found.with_notes("a", "b").with_notes("a").warnings == ("a", "b")


def test_another_loss_or_rule_drops_the_figures_of_the_old_one(paper, ring):
    found = design(paper, ring, step=0.05, loss=0.1)
    assert found.with_links(0.1, "predict") is found.with_links(0.1, None) is found
    for loss, rule in ((0.1, "hold"), (0.5, "predict")):
        moved = found.with_links(loss, rule)
        assert (moved.missing, moved.actual) == (rule, None)
        assert f"not made for links.loss = {loss} with the rule {rule}" in moved.warnings[0]
    assert (found.with_links(0, None).actual, found.with_links(0, None).warnings) == (None, ())


def test_a_notebook_shows_each_figure_with_its_meaning_and_names_as_text(cart):
    graph = Graph.from_edges([("<b>", "$x_1$"), ("$x_1$", "c", 2)], directed=True)
    found = design(cart, graph, Options(gamma=1e3, integral=True), step=0.02, loss=0.1)
    page = found._repr_html_()
    assert "hears &lt;b&gt;" in page
    assert "$x" not in page
    for text in (
        "weights from 1 to 2",
        f"{found.cost:.8g}",
        "no linear controller",
        "largest loss",
    ):
        assert text in page


def test_the_curves_pass_through_the_certificates_figures_and_rise_to_the_margins(paper, ring):
    found = design(paper, ring, step=0.05, loss=0.2, missing="hold")
    step, delay, loss = curves(found, ring)
    at_chosen = [each.costs[each.values == each.chosen].item() for each in (step, delay, loss)]
    assert at_chosen == pytest.approx([22.354247, 22.354247, 25.362158])
    assert delay.costs[[1, 2, 5]] == pytest.approx([23.280450, 24.361617, 29.314042])
    for curve in (step, delay, loss):
        assert 0.95 * curve.margin < curve.values[-1] <= curve.margin
        assert np.isfinite(curve.costs).all()
        assert curve.costs[-1] > 3 * curve.costs[0]


@pytest.mark.slow
@pytest.mark.parametrize("options", [Options(), Options(F=[1, 1], G=[1, 1])])
def test_a_design_plots_whether_or_not_it_synchronises(cart, tmp_path, options):
    found = design(cart, Graph.family("path", 3, directed=True), options, step=0.05)
    assert len(found.plot(tmp_path / "design.png").axes) >= 4
    assert (tmp_path / "design.png").stat().st_size > 5000
