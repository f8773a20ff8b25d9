"""Denoising on a graph."""

import numpy as np
import pytest
from support import assert_agrees, solved_by_both


@pytest.mark.parametrize("kind", ["isotropic", "anisotropic", "clusters"])
def test_denoising_on_a_graph_has_exactly_flat_regions(kind):
    rng = np.random.default_rng(0)
    noisy, (first, second) = (
        np.add.outer(np.arange(12) > 5, rng.random(3)) + rng.random((12, 3)),
        np.triu_indices(12, 1),
    )

    def build(lib):
        U = lib.Variable((12, 3))
        penalties = {
            "isotropic": lambda: lib.tv(U),
            "anisotropic": lambda: lib.sum(lib.abs(lib.diff(U))) + lib.sum(lib.abs(lib.diff(U, axis=1))),
            "clusters": lambda: 0.3 * lib.sum(lib.norm(U[first] - U[second], axis=1)),
        }
        return lib.Problem(lib.Minimize(lib.sum_squares(U - noisy) + penalties[kind]()))

    ours, theirs = solved_by_both(build)
    assert_agrees(ours, theirs)
    assert ours.result.solver == "dual-gradient"
    assert len(np.unique(ours.variables()[0].value)) < 30
