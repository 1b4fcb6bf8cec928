import dataclasses
import itertools

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import sarl
from cases import Scripted, dense_arrays
from sarl.reporting.figure import png

# Older matplotlib calls pyparsing in ways that newer pyparsing warns of.
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "ignore:.* deprecated.* use .[a-z_]+."
)


def panel(figure, title):
    (axes,) = [axes for axes in figure.axes if axes.get_title(loc="left").startswith(title)]
    return axes


def line(axes, label):
    (found,) = [line for line in axes.lines if line.get_label().startswith(label)]
    return found.get_xydata()


def drawn(run):
    figure = sarl.plot(run)
    assert png(figure, dpi=30).startswith(b"\x89PNG")
    return figure


@pytest.fixture(scope="module")
def lake():
    run = sarl.train("FrozenLake-v1", sarl.QLearning(step_size=0.5), steps=20_000)
    return run, sarl.plot(run)


def test_the_error_is_the_historys_on_log_axes(lake):
    run, figure = lake
    axes = panel(figure, "Error")
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    np.testing.assert_allclose(line(axes, "largest"), run.history[["step", "delta_max"]])
    np.testing.assert_allclose(line(axes, "root mean"), run.history[["step", "delta_rms"]])


@pytest.mark.parametrize(("title", "per_visit"), [("Σα of", 0.5), ("Σα² of", 0.25)])
def test_each_reachable_cell_has_a_line_that_ends_at_its_sum(lake, title, per_visit):
    run, figure = lake
    ends = [path.vertices[-1, 1] for path in panel(figure, title).collections[0].get_paths()]
    np.testing.assert_allclose(ends, per_visit * run.cells.query("reachable")["visits"])


def test_the_bars_are_the_least_visited_reachable_cells(lake):
    run, figure = lake
    axes, fewest = panel(figure, "Least"), run.cells.query("reachable").nsmallest(12, "visits")
    assert [bar.get_width() for bar in axes.patches] == fewest["visits"].tolist()
    assert axes.get_yticklabels()[0].get_text() == "{state}, {action}".format(**fewest.iloc[0])


@pytest.mark.parametrize("episodes", [1, 1000, 5000])
def test_the_learning_curve_is_a_mean_of_the_episodes(episodes):
    # Episode k earns 3k, so any window's mean is three times its middle.
    numbers = itertools.count(1)
    env = Scripted(lambda action, step: (0, 3.0 * next(numbers), True, False, {}))
    points = panel(sarl.plot(sarl.train(env, episodes=episodes)), "Learning").lines[0]
    np.testing.assert_allclose(points.get_ydata(), 3 * points.get_xdata())
    assert 0.9 * episodes <= points.get_xdata()[-1] <= episodes


def test_it_leaves_pyplot_and_the_style_alone(lake):
    before, windows = matplotlib.rcParams.copy(), plt.get_fignums()
    assert isinstance(drawn(lake[0]), Figure)
    assert (dict.items(matplotlib.rcParams), plt.get_fignums()) == (dict.items(before), windows)


def test_a_notebook_gets_a_picture_without_pyplot(lake):
    formatters = pytest.importorskip("IPython.core.formatters")
    assert set(formatters.DisplayFormatter().format(lake[1])[0]) == {"text/plain", "image/png"}


def test_without_a_reference_no_error_is_drawn():
    figure = drawn(sarl.train("Blackjack-v1", steps=2000))
    titles = " ".join(axes.get_title(loc="left") for axes in figure.axes)
    assert "movement, not error" in titles
    assert "Δ" not in titles
    assert "gap" not in titles


def test_a_single_checkpoint_is_a_visible_point():
    figure = drawn(sarl.train("sarl/RandomWalk-v0", sarl.TD0(gamma=1), steps=500, checkpoints=1))
    assert panel(figure, "Error").lines[0].get_marker() == "o"
    assert panel(figure, "Least").get_ylabel() == "state"
    alone = sarl.plot(sarl.train("Blackjack-v1", steps=1))
    assert "two checkpoints" in panel(alone, "No exact").texts[0].get_text()


def test_a_synchronous_run_that_ends_exact():
    # With whole rewards, γ = 1 and α = 1, this is value iteration, and it ends.
    learner = sarl.QLearning(gamma=1, step_size=1)
    figure = drawn(sarl.train("CliffWalking", learner, steps=10_000, sampling="synchronous"))
    assert line(panel(figure, "Error"), "exactly 0")[-1, 0] == 10_000
    assert line(panel(figure, "Policy gap"), "infinite")[0, 0] == 1
    assert not any("episode" in axes.get_xlabel() for axes in figure.axes)


def test_labels_are_not_mathematics_and_no_episode_need_end():
    P, R = dense_arrays(3, 1)
    labels = {"state_labels": [r"$\nosuch$", "<b>", "状态"], "action_labels": ["$"]}
    model = dataclasses.replace(sarl.MDP.from_arrays(P, 0 * R), name=r"$\frac{$", **labels)
    figure = drawn(sarl.train(model, steps=100))
    shown = {label.get_text() for label in panel(figure, "Least").get_yticklabels()}
    assert {r"$\nosuch$, $", "<b>, $"} < shown
    assert panel(figure, "Learning").texts[0].get_text() == "No episode has finished."
    assert len(line(panel(figure, "Error"), "exactly 0")) > 1


def test_a_large_table_says_how_many_cells_are_drawn():
    cells = np.arange(6000)
    ring = sarl.MDP.from_outcomes(cells, 0 * cells, (cells + 1) % 6000, cells * 0 + 1, cells % 2)
    figure = sarl.plot(sarl.train(ring, steps=100, checkpoints=2))
    legend = [text.get_text() for text in panel(figure, "Σα of").get_legend().texts]
    assert legend == ["5,000 of 6,000 cells", "5,900 still at 0"]


def test_many_checkpoints_are_thinned_along_the_log_axis():
    loop = sarl.MDP.from_arrays([[[1.0]]], [[1.0]])
    run = sarl.train(loop, steps=2000, checkpoints=range(1, 2001))
    steps = panel(sarl.plot(run), "Σα of").collections[0].get_paths()[0].vertices[:, 0]
    assert (steps[:5].tolist(), steps[-1]) == ([1, 2, 3, 4, 5], 2000)
    assert len(steps) <= 200


def test_other_results_draw_themselves():
    class Study:
        def plot(self):
            return "its own"

    assert sarl.plot(Study()) == "its own"
    root = sarl.sa.robbins_monro(lambda x, rng: x - 1, 0.0, steps=20)
    assert isinstance(sarl.plot(root), Figure)


@pytest.mark.parametrize("thing", [None, "run.sarl", pd.DataFrame({"a": [1]})])
def test_anything_else_is_refused(thing):
    with pytest.raises(TypeError, match="Run"):
        sarl.plot(thing)


def test_the_return_comes_first_beside_the_best_and_the_threshold(lake):
    run, figure = lake
    axes = figure.axes[0]
    assert len(figure.axes) == 6
    np.testing.assert_allclose(line(axes, "exact"), run.history[["step", "greedy_return"]])
    assert line(axes, "best possible")[0, 1] == pytest.approx(0.7442, abs=1e-4)
    assert line(axes, "threshold")[0, 1] == 0.7 < axes.get_ylim()[1]
    first = repr(run).splitlines()[1]
    assert first.split()[:2] == ["return", f"{run.history['greedy_return'].iloc[-1]:.4g};"]
    assert first.endswith("best possible is 0.7442; Gymnasium's threshold is 0.7")


def test_a_return_that_is_infinite_or_per_step():
    lost = sarl.train("CliffWalking", steps=10)
    assert line(drawn(lost).axes[0], "−∞")[-1, 0] == 10
    assert "-inf, as the policy may never end; the best possible is -13" in repr(lost)
    loop = sarl.train(sarl.MDP.from_arrays([[[1.0]]], [[2.0]]), steps=10)
    assert sarl.plot(loop).axes[0].get_ylabel() == "reward per step"
    assert "2 per step" in repr(loop)


def test_a_played_return_has_its_error_and_a_run_with_none_has_no_panel():
    numbers = itertools.count()
    env = Scripted(lambda action, step: (0, float(next(numbers) % 2), True, False, {}))
    run = sarl.train(env, steps=20, checkpoints=1, evaluate=10)
    (bar,) = drawn(run).axes[0].containers[0].lines[2][0].get_segments()
    np.testing.assert_allclose(bar[:, 1], [0.5 - 1 / 6, 0.5 + 1 / 6])
    assert "0.5 ± 0.17 (played)" in repr(run)
    unplayed = sarl.train(env, steps=20)
    assert sarl.plot(unplayed).axes[0].get_title(loc="left").startswith("No exact")
    assert repr(unplayed).splitlines()[1].split()[0] == "environment"


def test_only_a_bandit_has_its_regret_drawn_and_an_unusual_explorer_is_named(lake):
    one_state = sarl.MDP.from_arrays(np.ones((1, 2, 1)), np.array([[0.0, 1.0]]), gamma=0.5)
    learner = sarl.QLearning(explore=sarl.UCB1())
    run = sarl.train(one_state, learner, steps=300)
    figure = sarl.plot(run)
    axes = panel(figure, "Regret")
    wasted = run.cells["visits"].iloc[0]  # each pull of the first arm costs 1
    assert axes.lines[0].get_xydata()[-1] == pytest.approx([300, wasted])
    assert (axes.get_xscale(), axes.get_yscale()) == ("linear", "linear")
    assert figure.get_suptitle().startswith("q-learning with UCB1 on")
    assert not any("Regret" in own.get_title(loc="left") for own in lake[1].axes)

    study = sarl.compare(one_state, learner, seeds=2, steps=300, workers=1)
    figure = study.plot("regret")
    assert figure.axes[0].get_xscale() == "linear"
    assert [text.get_text() for text in figure.legends[0].texts] == ["q-learning with UCB1"]
    assert study.summary()["learner"].tolist() == ["q-learning"]
