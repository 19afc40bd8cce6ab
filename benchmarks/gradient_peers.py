"""NumPyro's and nutpie's NUTS on a JAX density: four chains of 1,000 draws, warm-up counted.

Both move in the same coordinates as gibbskit does, and begin where it does.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)
CHAINS = 4


def unbounded(log_prob: Callable, bounds: list, x0: np.ndarray) -> tuple[Callable, Callable, Any]:
    """Return the density of logs and logits, their map to points, and the start in them."""
    low, high = np.array(bounds, dtype=float).T
    logs, logits = (np.flatnonzero(np.isfinite(low) & (np.isfinite(high) == k)) for k in (0, 1))
    widths = (high - low)[logits]

    def points(u: Any) -> Any:
        x = u.at[logs].set(low[logs] + jnp.exp(u[logs]))
        return x.at[logits].set(low[logits] + widths * jax.nn.sigmoid(u[logits]))

    def density(u: Any) -> Any:
        squeezed = jax.nn.log_sigmoid(u[logits]) + jax.nn.log_sigmoid(-u[logits])
        return log_prob(points(u)) + u[logs].sum() + squeezed.sum()

    start = np.array(x0, dtype=float)
    start[logs] = np.log(start[logs] - low[logs])
    start[logits] = np.log((start - low)[logits] / (high - start)[logits])
    return density, jax.vmap(jax.vmap(points)), start


def numpyro(
    problem: tuple, seed: int, warmup: int = 1000, draws: int = 1000, **settings: Any
) -> tuple[np.ndarray, int, int]:
    """Return the draws, the gradients taken, and the divergences."""
    from numpyro.infer.hmc import hmc

    density, points, start = unbounded(*problem)
    begin, step = hmc(lambda u: -density(u), algo="NUTS")

    def advance(state: Any, _: Any) -> tuple:
        state = step(state)
        return state, (state.z, state.num_steps, state.diverging)

    def chain(key: Any) -> Any:
        state = begin(jnp.asarray(start), warmup, rng_key=key, **settings)
        return jax.lax.scan(advance, state, None, warmup + draws)[1]

    keys = jax.random.split(jax.random.PRNGKey(seed), CHAINS)
    positions, steps, diverging = jax.lax.map(chain, keys)
    kept = np.asarray(points(positions[:, warmup:]))
    return kept, int(steps.sum()), int(diverging[:, warmup:].sum())


def nutpie(problem: tuple, seed: int, **settings: Any) -> tuple[np.ndarray, int, int]:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    density, points, start = unbounded(*problem)
    both, calls = jax.jit(jax.value_and_grad(density)), [0]

    def counted(u: np.ndarray) -> tuple:
        calls[0] += 1
        value, gradient = both(u)
        return float(value), np.array(gradient)

    model = from_pyfunc(
        start.size,
        lambda: counted,
        lambda *seeds: lambda u: {"u": np.array(u)},
        [np.dtype(float)],
        [start.shape],
        ["u"],
        make_initial_point_fn=lambda own: (
            start + np.random.default_rng(own).uniform(-0.1, 0.1, start.size)
        ),
    )
    trace = nutpie.sample(
        model, chains=CHAINS, cores=1, seed=seed + 1, progress_bar=False, **settings
    )
    kept = np.asarray(points(jnp.asarray(trace.posterior["u"].values)))
    return kept, calls[0], int(trace.sample_stats["diverging"].sum())
