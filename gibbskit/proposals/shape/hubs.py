"""Finding the coordinates on which others depend, from places y and gradients g in like units.

Where a coordinate's mean or sd is off, y + g or g² − y² shows it. A hub is a coordinate that those
follow. Two halves of the points must agree on it, so that no count of independent ones is needed.
"""

import numpy as np

from gibbskit._types import Array, Counts

# More follow deeper hierarchies, at the cube of the cost.
_MOST_SQUARES, _MOST_SCALES, _MOST_HUBS = 2, 4, 16
_POINTS_PER_HUB = 20  # fewer would find hubs sooner, and fit them to noise
_MOST_WATCHED = 500  # coordinates; more find a hub with few followers, at the square of the cost
_EVIDENT, _SD_PER_MAD = 6.0, 1.48  # standard errors; fewer find more, and most of them by chance


def find_hubs(scores: Array, y: Array, g: Array, half: np.ndarray) -> tuple[Counts, Counts, int]:
    """Return the hubs, their powers, and how many of the first act as scales.

    There are none unless one does so or bends a mean. `scores` is y, standardised.
    """
    most, misses = min(len(y) // _POINTS_PER_HUB, _MOST_HUBS), y + g
    imbalance = (g**2 - y**2) / (g**2 + y**2 + np.mean(y**2, axis=0))
    squares = _followed(scores**2, misses, half, scores[:, :0], [], min(_MOST_SQUARES, most // 2))
    bends = scores[:, squares] ** 2
    scales = _followed(
        scores, imbalance, half, bends, [], min(_MOST_SCALES, most - 2 * len(squares))
    )
    linear = list(dict.fromkeys(scales + squares))
    if linear:
        known = np.hstack([bends, scores[:, linear]])
        linear += _followed(scores, misses, half, known, linear, most - known.shape[1])
    powers = np.repeat([1, 2], [len(linear), len(squares)])
    return np.array(linear + squares, dtype=np.int64), powers, len(scales)


def _followed(
    columns: Array, signs: Array, half: np.ndarray, known: Array, hubs: list[int], most: int
) -> list[int]:
    """Return, one by one, the columns that explain most of the others' signs beyond the `known`."""
    found: list[int] = []
    watched = np.arange(0, signs.shape[1], 1 + signs.shape[1] // _MOST_WATCHED)
    while len(found) < most:
        basis = np.linalg.qr(np.column_stack([np.ones(len(known)), known, columns[:, found]]))[0]
        ours, theirs = (own - basis @ (basis.T @ own) for own in (columns, signs[:, watched]))
        ours, theirs = (np.nan_to_num(own / own.std(axis=0)).astype("f4") for own in (ours, theirs))
        first, second = (ours[rows].T @ theirs[rows] / rows.sum() for rows in (half, ~half))
        for links in (first, second):
            links[watched, np.arange(watched.size)] = 0
            links[hubs + found], links[:, np.isin(watched, hubs + found)] = 0, 0
        products, noise = first * second, np.mean((first - second) ** 2) / 2
        merits, count = products.sum(axis=1), watched.size  # they hold no chance correlation
        error = max(noise * count**0.5, _SD_PER_MAD * np.median(abs(merits - np.median(merits))))
        if not merits.max() > _EVIDENT * error:  # no faint hold on many, so look for a firm one
            merits = products.max(axis=1)
            if not merits.max() > noise * (_EVIDENT + 2 * np.log(count)):
                break
        found.append(int(merits.argmax()))
    return found
