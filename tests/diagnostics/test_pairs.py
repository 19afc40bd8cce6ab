"""The corner plot."""

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.path import Path
from scipy import stats

import gibbskit as gk
from gibbskit.diagnostics import plot_pairs

NORMAL = np.random.default_rng(0).normal(size=(20_000, 12))


@pytest.fixture(autouse=True)
def headless():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize("is_weighted", [False, True])
def test_contours_and_titles_follow_the_distribution(is_weighted):
    draws = NORMAL[:, :2] * (1.5 if is_weighted else 1)
    weights = np.exp(-0.5 * (1 - 1.5**-2) * (draws**2).sum(axis=1)) if is_weighted else None
    first, joint, _ = plot_pairs(np.add(draws, [10, 0]), ["a", "b"], weights=weights).axes
    for path, level in zip(joint.collections[-1].get_paths(), (0.95, 0.68), strict=True):
        inside = Path(max(path.to_polygons(), key=len)).contains_points(NORMAL[:, 2:4] + [10, 0])
        assert inside.mean() == pytest.approx(level, abs=0.02)
    numbers = first.get_title().translate(str.maketrans("a=$^_{}", " " * 7)).split()
    np.testing.assert_allclose(np.array(numbers, float), [10, 1, -1], atol=0.06)


def test_results_are_overlaid_by_name_with_their_truths():
    call = {"target": lambda a, b: -(a**2) - b**2, "seed": 0}
    one, other = gk.sample(x0={"a": 0, "b": 0}, **call), gk.sample(x0={"b": 0, "a": 0}, **call)
    weighted = gk.importance_sample(lambda x: -x @ x, [stats.norm()] * 2, 2000, names=["a", "b"])
    figure = plot_pairs({"one": one, "other": other, "weighted": weighted}, truths={"b": 9})
    assert [text.get_text() for text in figure.legends[0].texts] == ["one", "other", "weighted"]
    assert len(figure.axes[0].patches) == 3
    assert figure.axes[1].get_ylim()[1] > 9 == figure.axes[1].lines[-1].get_ydata()[0]
    assert (
        len(weighted.plot(parameters=["b"]).axes)
        == len(one.plot("pairs", parameters="a").axes)
        == 1
    )


def test_of_many_parameters_the_correlated_are_shown():
    draws = NORMAL[:60].copy()
    draws[:, 11] += 5 * draws[:, 10]
    figure = plot_pairs(draws)
    assert figure.get_suptitle() == "The 8 most correlated of 12 parameters"
    assert [ax.get_xlabel() for ax in figure.axes[-2:]] == ["x10", "x11"]


def test_an_angle_is_whole_and_whole_numbers_get_no_contours():
    draws = np.column_stack([(10 * NORMAL[:, 0]) % 360, np.round(NORMAL[:, 1])])
    figure = plot_pairs(draws, kinds=[gk.Periodic(0, 360), gk.Integer()], truths=[355, 0])
    assert np.ptp(figure.axes[0].get_xlim()) < 70
    assert not figure.axes[1].collections
    assert figure.axes[2].get_title() in ("x1 = $0^{+1}_{-1}$", "x1 = $-0^{+1}_{-1}$")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": [1, 2]}, "weights must be"),
        ({"truths": [1]}, "truths has 1"),
        ({"truths": {"y": 1}}, "unknown parameter"),
        ({"parameters": ["y"]}, "unknown parameter"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        plot_pairs(NORMAL[:9, :2], **options)


@pytest.mark.parametrize(
    "second",
    [
        lambda a, b: 0.99 * a + (1 - 0.99**2) ** 0.5 * b,
        lambda a, b: -a + 1e-5 * b,
        lambda a, b: a**2 + 0.1 * b,
        lambda a, b: np.exp(b) + 9 * (a > 0),
    ],
    ids=["correlated", "thin", "bent", "skewed modes"],
)
def test_a_contour_holds_its_share_of_fresh_draws(second):
    drawn, fresh = (np.c_[a, second(a, b)] for a, b in (NORMAL.T[:2], NORMAL.T[2:4]))
    paths = plot_pairs(drawn).axes[1].collections[-1].get_paths()
    for path, level in zip(paths, (0.95, 0.68), strict=True):
        crossings = sum(Path(ring).contains_points(fresh) * 1 for ring in path.to_polygons())
        assert (crossings % 2).mean() == pytest.approx(level, abs=0.02)
