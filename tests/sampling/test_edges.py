"""An edge of the draws is doubted only if nothing but ignorance explains it."""

import numpy as np
import pytest

from gibbskit.sampling.learned.edges import is_advancing, is_open


def strip(rng, count=3000, end=1.0):
    """Places on a density that is flat along the first coordinate, and normal across."""
    along, across = rng.uniform(0, end, count), rng.standard_normal(count)
    return np.column_stack([-0.5 * across**2, along, across])


def with_a_wall(rng, places, value):
    beyond = strip(rng, 300, 0.1) + np.array([value, 1, 0])
    return np.vstack([places, beyond])


@pytest.mark.parametrize(
    ("column", "start", "wall", "expected"),
    [(1, 2, None, False), (1, 0.97, None, True), (2, 2, None, False)]
    + [(1, 0.97, wall, False) for wall in (-np.inf, -1e10)],
    ids=["known", "unknown and high", "unknown but low", "wall", "penalty"],
)
def test_an_edge_is_open_where_it_is_high_and_unknown(column, start, wall, expected):
    rng = np.random.default_rng(0)
    drawn = strip(rng)
    guesses = drawn[:, 0] - 2 * (drawn[:, column] > start) + 7
    seen = drawn if wall is None else with_a_wall(rng, drawn, wall)
    assert is_open(drawn, drawn[:, 0], guesses, seen) == expected


def test_walkers_advance_while_their_outermost_places_are_recent():
    rng = np.random.default_rng(0)
    steady, growing = strip(rng), np.vstack([strip(rng, 2000, 0.9), strip(rng, 1000)])
    assert not is_advancing(steady, steady)
    assert is_advancing(growing, growing)
    assert not is_advancing(growing, with_a_wall(rng, growing, -np.inf))
