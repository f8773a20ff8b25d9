"""A few seeds of each generator of `make soak`."""

import pytest
from soak import run_seed

SEEDS = {
    "models": 25,
    "resolves": 8,
    "derivatives": 25,
    "structures": 15,
    "tilted": 15,
    "containers": 30,
    "known_answers": 30,
    "rescaled": 20,
    "complex_models": 12,
    "geometric_models": 12,
    "integer_models": 25,
}


@pytest.mark.parametrize("generator", SEEDS)
def test_no_answer_is_wrong(generator):
    endings = {seed: run_seed(generator, seed)[:2] for seed in range(SEEDS[generator])}
    assert {seed: words for seed, (ending, words) in endings.items() if ending in ("wrong", "crashed")} == {}
    assert sum(ending == "right" for ending, _ in endings.values()) > len(endings) / 2


def test_an_infimum_on_the_edge_of_a_nested_domain():
    """A weight of zero leaves only the domain of a nested power, whose projection stops just short of the edge."""
    assert run_seed("resolves", 200_114)[0] == "right"


def test_a_cap_on_the_rows_of_a_median_fit_has_no_negative_dual_value():
    """This seed's interior point lies just off a kink, on a row that has an upper bound and no lower one."""
    assert run_seed("structures", 310118)[0] == "right"
