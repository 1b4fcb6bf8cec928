"""Summaries, differences, plots and the page."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import sarl
from sarl.study.tables import interval

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")


@pytest.fixture(scope="module")
def study():
    sweep = {"epsilon": [0.3, 1.0], "gamma": 0.9}
    return sarl.compare("FrozenLake-v1", None, [0.1, "1/n"], sweep=sweep, seeds=30, steps=4000)


def ends(study, step_size, epsilon):
    rows = study.history.query("step == 4000 and step_size == @step_size and epsilon == @epsilon")
    return rows["delta_max"].to_numpy()


@pytest.mark.parametrize("seeds", [3, 5, 30])
def test_intervals_cover_a_normal_mean(seeds):
    trials = 20_000
    _, _, low, high = interval(np.random.default_rng(1).normal(size=(seeds, trials)), 0.95)
    assert abs(np.mean((low < 0) & (high > 0)) - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / trials)


def test_the_interval_is_that_of_the_t_table():
    # The mean is 3, its standard error √½, and t with 4 degrees of freedom 2.776.
    found = interval(np.arange(1.0, 6)[:, None], 0.95).ravel()
    assert found == pytest.approx([5, 3, 3 - 1.963, 3 + 1.963], abs=1e-3)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(arrays(float, (6, 3), elements=st.floats(-9, 9) | st.sampled_from([np.nan, np.inf])))
def test_an_interval_is_of_its_own_columns_values(values):
    for column, (count, _, low, high) in zip(values.T, interval(values, 0.95).T, strict=True):
        present = column[~np.isnan(column)]
        assert count == len(present)
        if count > 1 and np.isfinite(present).all():
            radius = stats.t.ppf(0.975, count - 1) * present.std(ddof=1) / np.sqrt(count)
            assert (low, high) == pytest.approx(present.mean() + np.array([-radius, radius]))
        else:
            assert np.isnan([low, high]).all()


def test_the_summary_is_of_the_last_checkpoint(study):
    for row in study.summary().itertuples():
        own = ends(study, row.step_size, row.epsilon)
        assert (row.seeds, row.mean) == (30, pytest.approx(own.mean()))
        assert row.high - row.low == pytest.approx(2 * 2.045 * stats.sem(own), rel=1e-3)


def test_differences_are_paired(study):
    table = study.differences(baseline="1/n, epsilon=1.0")
    assert len(table) == 3
    for row in table.itertuples():
        paired = ends(study, row.step_size, row.epsilon) - ends(study, "1/n", 1.0)
        assert row.mean == pytest.approx(paired.mean())
        assert row.high - row.low == pytest.approx(2 * 2.045 * stats.sem(paired), rel=1e-3)


def test_pairing_removes_what_the_seeds_share():
    # A uniform behaviour takes the same steps whatever is learnt, so the rewards are equal.
    study = sarl.compare("CliffWalking", None, [0.1, 0.9], sweep={"epsilon": 1}, steps=100_000)
    assert study.summary("reward").eval("high > low").all()
    assert study.differences("reward")[["mean", "low", "high"]].to_numpy().tolist() == [[0, 0, 0]]


def test_the_curves_end_at_the_summary(study):
    (axes,) = study.plot().axes
    summary = study.summary()
    assert [line.get_ydata()[-1] for line in axes.lines] == pytest.approx(summary["mean"].tolist())
    for band, row in zip(axes.collections, summary.itertuples(), strict=True):
        x, y = band.get_paths()[0].vertices.T
        assert (y[x == 4000].min(), y[x == 4000].max()) == pytest.approx((row.low, row.high))


def test_the_heat_map_puts_each_mean_in_its_cell(study):
    axes = study.heatmap("step_size", "epsilon").axes[0]
    expected = [[ends(study, size, e).mean() for size in ("0.1", "1/n")] for e in (0.3, 1.0)]
    np.testing.assert_allclose(axes.collections[0].get_array().reshape(2, 2), expected)
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["0.1", "1/n"]


@pytest.mark.parametrize(("metric", "sign"), [("total_reward", 1), ("delta_max", -1)])
def test_light_is_good_in_a_heat_map(study, metric, sign):
    cells = study.heatmap("step_size", "epsilon", metric).axes[0].collections[0]
    means = cells.get_array().ravel()
    assert cells.to_rgba(means)[:, :3].sum(axis=1)[(sign * means).argmax()] > 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda study: study.summary("delta"), "delta_max"),
        (lambda study: study.summary(level=95), "level"),
        (lambda study: study.differences(baseline="1/n"), "1/n, epsilon=0.3"),
        (lambda study: study.heatmap("step_size", "epsilom"), '"epsilon"'),
        (lambda study: study.heatmap("epsilon", "epsilon"), "epsilon"),
    ],
)
def test_bad_questions_are_refused(study, call, message):
    with pytest.raises(sarl.InputError, match=message):
        call(study)


def test_labels_stay_text_and_failures_are_shown(tmp_path):
    def faulty(n):
        return 0.5 if n < 10_000 else 2

    envs = {"<b>$\\no$</b>": sarl.MDP.from_arrays([[[1.0]]], [[1.0]])}
    study = sarl.compare(envs, None, {"=1+1": 0.1, "bad": faulty}, steps=11_000, out=tmp_path)
    sarl.report(study, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<b>$" not in page + study._repr_html_()
    assert "&lt;b&gt;$" in page
    assert "keep it in (0, 1]" in page
    assert ",'=1+1," in (tmp_path / "summary.csv").read_text(encoding="utf-8")
    assert "failed" in [text.get_text() for text in study.heatmap("step_size", "env").axes[0].texts]
