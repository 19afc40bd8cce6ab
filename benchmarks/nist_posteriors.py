"""Reference draws from NIST's regressions in a box, made without gibbskit."""

import numpy as np
from judging import reference

# The parameters in which each model is linear.
LINEAR = {name: [0] for name in ["Misra1a", "BoxBOD", "DanWood", "Rat42", "Rat43", "Eckerle4"]}
LINEAR |= {"MGH09": [0], "MGH10": [0], "Bennett5": [0], "MGH17": [0, 1, 2], "Kirby2": [0, 1, 2]}
LINEAR |= {"Chwirut2": [], "Nelson": [0, 1], "Roszman1": [0, 1], "Gauss3": [0, 2, 5]}
LINEAR |= {"Thurber": [0, 1, 2, 3], "Hahn1": [0, 1, 2, 3], "ENSO": [0, 1, 2, 4, 5, 7, 8]}


def by_projection(
    name: str,
    box: np.ndarray,
    sigma: float | None,
    seed: int,
    walkers: int = 200,
    steps: int = 2000,
) -> np.ndarray:
    """Integrate the linear parameters out, walk in the others, and draw the rest.

    With no `sigma`, the noise is integrated out too. The walk is differential evolution (ter
    Braak, 2006). In all the parameters at once it loses the ends of bent ridges.
    """
    nist, linear = reference("nist"), LINEAR[name]
    data, rng, half, kept = nist.load(name), np.random.default_rng(seed), walkers // 2, []
    free = data.y.size - len(linear)

    def projected(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the marginal log density, and each point with its linear parameters drawn."""
        units = np.repeat(x.T[:, :, None], len(linear) + 1, axis=2)
        units[linear] = np.eye(len(linear), len(linear) + 1)[:, None]
        curves = nist.MODELS[name](data.x, units[..., None])
        rest, columns = data.y - curves[:, -1], (curves[:, :-1] - curves[:, -1:]).mT
        basis, factor = np.linalg.qr(columns)
        terms = np.einsum("ij,ijk->ik", rest, basis)
        factor = factor + 1e-200 * np.eye(len(linear))  # it may be singular
        squares = np.sum((rest - np.einsum("ijk,ik->ij", basis, terms)) ** 2, axis=1)
        sds = sigma or np.sqrt(squares / rng.chisquare(free, len(x)))[:, None]
        terms += sds * rng.normal(size=terms.shape)
        x[:, linear] = np.linalg.solve(factor, terms[..., None])[..., 0]
        values = -squares / (2 * sigma**2) if sigma else -free / 2 * np.log(squares)
        values -= np.linalg.slogdet(factor)[1]
        return np.where(((box[:, 0] < x) & (x < box[:, 1])).all(axis=1), values, -np.inf), x

    x = box.mean(axis=1) + 1e-7 * np.ptp(box, axis=1) * rng.standard_normal((walkers, len(box)))
    values, x = projected(x)
    for step in range(2 * steps):
        x, values = np.roll(x, half, axis=0), np.roll(values, half)
        one, other = x[rng.integers(half, walkers, (2, half))]
        with np.errstate(all="ignore"):
            new, offers = projected(
                x[:half] + np.exp(rng.uniform(-3, 0, (half, 1))) * (one - other)
            )
        rows = np.flatnonzero(new > values[:half] - rng.exponential(size=half))
        x[rows], values[rows] = offers[rows], new[rows]
        if step > steps / 2 and step % 20 == 0:
            kept.append(x.copy())
    return np.vstack(kept)
