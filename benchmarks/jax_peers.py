"""BlackJAX as its speed-up guide advises: one jit around `lax.scan`, and chains by `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.base import get_filter_adapt_info_fn

jax.config.update("jax_enable_x64", True)


def twisted(b: float) -> Callable:
    def log_prob(x: Any) -> Any:
        bent = x[1] + b * x[0] ** 2 - 100 * b
        return -0.5 * (0.01 * x[0] ** 2 + bent**2 + jnp.sum(x[2:] ** 2))

    return log_prob


def gaussian(precision: np.ndarray) -> Callable:
    matrix = jnp.asarray(precision)
    return lambda x: -0.5 * x @ matrix @ x


def logistic(signed: np.ndarray, precision: float) -> Callable:
    matrix = jnp.asarray(signed)
    return lambda x: jnp.sum(jax.nn.log_sigmoid(matrix @ x)) - 0.5 * precision * x @ x


def called_back(log_prob: Callable) -> Callable:
    """Wrap a density that JAX cannot trace. The draws are right, and the time means nothing."""

    def each(points: Any) -> np.ndarray:
        return np.apply_along_axis(log_prob, -1, np.array(points, dtype=float))

    scalar = jax.ShapeDtypeStruct((), jnp.float64)
    return lambda x: jax.pure_callback(each, scalar, x, vmap_method="expand_dims")


def compiled(
    chain: Callable, starts: np.ndarray, seed: int, in_turn: bool = False
) -> Callable[[], Any]:
    """Compile ``chain(key, start)`` for these starts, and return a call that runs it to the end."""
    keys, starts = jax.random.split(jax.random.key(seed), len(starts)), jnp.asarray(starts)
    if in_turn:
        function, arguments = partial(jax.lax.map, lambda pair: chain(*pair)), ((keys, starts),)
    elif len(starts) == 1:
        function, arguments = chain, (keys[0], starts[0])
    else:
        function, arguments = jax.vmap(chain), (keys, starts)
    program = jax.jit(function).lower(*arguments).compile()
    return lambda: jax.block_until_ready(program(*arguments))


def random_walk(
    log_prob: Callable, sigma: Any, starts: np.ndarray, steps: int, seed: int
) -> Callable[[], Any]:
    """Return a compiled run that keeps every position and its log density, as gibbskit does."""
    walk = blackjax.additive_step_random_walk.normal_random_walk(log_prob, jnp.asarray(sigma))

    def step(state: Any, key: Any) -> tuple:
        state = walk.step(key, state)[0]
        return state, state

    def chain(key: Any, start: Any) -> Any:
        return jax.lax.scan(step, walk.init(start), jax.random.split(key, steps))[1]

    return compiled(chain, starts, seed)


def nuts(
    log_prob: Callable, starts: np.ndarray, steps: int, seed: int, is_dense: bool = False
) -> Callable[[], Any]:
    """Return a compiled run of window adaptation and then NUTS, `steps` of each.

    Its metric is diagonal, as by default, unless it `is_dense`.
    It gives the draws, and each chain's gradient evaluations with those of warm-up.
    """
    keep = get_filter_adapt_info_fn(info_keys={"num_integration_steps"})
    warmup = blackjax.window_adaptation(
        blackjax.nuts, log_prob, is_mass_matrix_diagonal=not is_dense, adaptation_info_fn=keep
    )

    def chain(key: Any, start: Any) -> tuple:
        first, second = jax.random.split(key)
        (state, tuned), adaptation = warmup.run(first, start, num_steps=steps)
        kernel = blackjax.nuts(log_prob, **tuned)

        def step(state: Any, key: Any) -> tuple:
            state, info = kernel.step(key, state)
            return state, (state.position, info.num_integration_steps)

        draws, gradients = jax.lax.scan(step, state, jax.random.split(second, steps))[1]
        return draws, 1 + adaptation.info.num_integration_steps.sum() + gradients.sum()

    # In turn, because under vmap every chain would wait for the longest trajectory.
    return compiled(chain, starts, seed, in_turn=True)
