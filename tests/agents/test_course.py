"""Segments against the recursion that they stand for."""

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.linalg import expm

from h2sync.agents.course import Course, reference_segments
from h2sync.wire.messages.plan import Segment
from helpers.memory_network import manifest_of
from helpers.support import paper

H = 0.01


@pytest.fixture(scope="module")
def manifest():
    return manifest_of(paper())


def run_of(manifest, A, B):
    n = len(A)
    both = expm(H * np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]))
    Phi, S = both[:n, :n], both[:n, n:]
    return replace(manifest.run, B=B.tolist(), Phi=Phi.tolist(), S=S.tolist()), Phi, S @ B


@pytest.mark.parametrize("seed", range(5))
def test_a_segment_is_the_motion_under_its_input_whichever_step_is_asked_first(manifest, seed):
    rng = np.random.default_rng(seed)
    run, Phi, Gamma = run_of(manifest, rng.normal(size=(3, 3)), rng.normal(size=(3, 2)))
    x, held, costate = rng.normal(size=3), rng.normal(size=2), 100 * rng.normal(size=3)
    first, end = 7, 207

    def segment(step, x, **move):
        return Segment(
            step, x.tolist(), held.tolist(), (Phi @ x - x + Gamma @ held).tolist(), **move
        )

    segments, expected = [segment(first, x, end=end, costate=costate.tolist())], {}
    for step in range(first, end + 150):
        u = held
        if step < end:
            u = held + Gamma.T @ np.linalg.matrix_power(Phi.T, end - step - 1) @ costate
        elif step == end:
            segments.append(segment(step, x))
        expected[step] = np.concatenate([x, u])
        x = Phi @ x + Gamma @ u

    course = Course(run, segments)
    found = {step: np.concatenate(course.at(step)) for step in expected}
    np.testing.assert_allclose([*found.values()], [*expected.values()], rtol=1e-9, atol=1e-10)
    for step in rng.choice([*expected], 20).tolist():
        assert np.concatenate(Course(run, segments).at(step)).tobytes() == found[step].tobytes()
    assert not np.concatenate(course.at(first - 1)).any()


def test_a_course_with_a_growing_mode_taken_out_is_exact_after_a_year(manifest):
    A = np.array([[0, 1, 0], [0, 0, 0], [0, 0, 5.0]])
    run, _, _ = run_of(manifest, A, np.ones((3, 1)))
    segment = Segment(0, [1, 2, 0], [0], [2 * H, 0, 1e-18], M=[[1, H, 0], [0, 1, 0], [0, 0, 0]])
    year = 3_153_600_000
    x, _ = Course(run, [segment]).at(year)
    np.testing.assert_allclose(x, [1 + 2 * H * year, 2, 0], rtol=1e-12, atol=1e-12)


def test_a_revisions_course_replaces_the_runs_from_its_first_segment(manifest):
    def segments(*firsts):
        return [Segment(first, [first, 0], [0], [0, 0]) for first in firsts]

    run = replace(manifest.run, course=segments(0, 10, 20, 30))
    revision = replace(manifest.latest.revision, course=segments(20, 25))
    assert [segment.first for segment in reference_segments(run, revision)] == [0, 10, 20, 25]
