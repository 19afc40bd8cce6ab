"""The network learns a thin bend from values alone, and the kernel sees the same network."""

import numpy as np
import pytest

from gibbskit.proposals.hamiltonian import Terrain
from gibbskit.surrogates.network import Network, draw_batches

DIM = 4


def energy(x):
    """A ridge a tenth as wide as it is long, along a curve that is in no family of ours."""
    return 0.5 * (((x[:, 1] - np.sin(x[:, 0])) / 0.1) ** 2 + np.sum(x[:, [0, 2, 3]] ** 2, axis=1))


def on_the_ridge(count, rng, width=1.0):
    x = rng.standard_normal((count, DIM))
    x[:, 1] = np.sin(x[:, 0]) + 0.1 * width * x[:, 1]
    return x


def clear_of_the_wall(count, rng):
    """On the wall, energies are too large for single precision to give their last digits."""
    x = on_the_ridge(count, rng)
    x[:, 2] = np.minimum(x[:, 2], 1.5)
    return x


@pytest.fixture(scope="module")
def network():
    rng = np.random.default_rng(0)
    x = on_the_ridge(2000, rng, 2.0)
    values = energy(x) - 8
    values[x[:, 2] > 2] = np.inf  # failed points
    start = Network.standard(np.eye(DIM), rng)
    with np.errstate(all="ignore"):
        return start.fitted(x, values, draw_batches(np.ones(len(x)), 1200, rng))


def test_it_foretells_new_points_and_walls_off_failed_ones(network):
    x = on_the_ridge(2000, np.random.default_rng(1))
    errors = network.energies(x) - (energy(x) - 8)
    assert np.median(np.abs(errors[x[:, 2] < 1.5])) < 0.2  # the energies' own sd is 1.4
    assert np.median(errors[x[:, 2] > 2.2]) > 3


def test_new_inputs_leave_it_the_same_function(network):
    rng = np.random.default_rng(2)
    change = np.vstack([np.eye(DIM), np.ones(DIM)]) + rng.normal(0, 0.1, (DIM + 1, DIM))
    old = clear_of_the_wall(50, rng)
    new = np.linalg.solve(change[:DIM].T, (old - change[DIM]).T).T
    np.testing.assert_allclose(
        network.reading(change).energies(new), network.energies(old), atol=0.01
    )


def test_the_kernel_has_its_energy_and_its_gradient(network):
    rng = np.random.default_rng(3)
    terrain = Terrain.of(network, np.empty((0, DIM)), np.empty(0), np.empty(0))
    x = clear_of_the_wall(50, rng)
    ends, energies, hit_rate = terrain.travel(x, np.ones(50), 0.005, 100, rng)
    np.testing.assert_allclose(energies, [network.energies(x), network.energies(ends)], atol=0.01)
    # Only the true gradient keeps the total energy along so long a path.
    assert hit_rate > 0.97
    assert np.median(np.linalg.norm(ends - x, axis=1)) > 0.5
