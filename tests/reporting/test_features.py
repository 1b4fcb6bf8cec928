"""The figures and the page of a run with features."""

import numpy as np
import pytest

import sarl
from sarl.reporting import grid
from sarl.reporting.page import repeating_script
from sarl.training.run import data_of

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")


@pytest.fixture(autouse=True)
def _coarse_plane(monkeypatch):
    monkeypatch.setattr(grid, "_PLANE_SIDE", 20)


# REINFORCE's weights give preferences. Its values are those of its baseline.
@pytest.mark.parametrize("learner", [None, sarl.Reinforce()])
def test_the_plane_shows_the_runs_own_values_and_actions_where_it_has_been(learner):
    run = sarl.train("MountainCar-v0", learner, steps=5000)
    policy, values = (axes.collections[0] for axes in sarl.plot_grid(run).axes[:2])
    corners = values.get_coordinates()
    centres, drawn = (corners[1:, 1:] + corners[:-1, :-1]) / 2, ~values.get_array().mask
    assert 0 < drawn.mean() < 1
    for place in map(tuple, np.argwhere(drawn)[::5]):
        assert values.get_array()[place] == pytest.approx(run.value(centres[place]))
        assert policy.get_array()[place] == run.act(centres[place])


def test_the_errors_of_the_approximation_are_drawn():
    run = sarl.train("sarl/RandomWalk19-v0", sarl.TD0(features=sarl.Fourier(2)), 3000)
    drawn = [
        line.get_ydata()[-1]
        for axes in sarl.plot(run).axes
        for line in axes.lines[:2]
        if len(line.get_ydata())
    ]
    for column in ("value_error", "projected_error"):
        assert run.history[column].iloc[-1] in drawn


def test_the_pages_script_repeats_the_weights():
    run, names = sarl.train("Pendulum-v1", steps=300, levels=2), {}
    exec(repeating_script(data_of(run)), names)
    assert np.array_equal(names["run"].weights, run.weights)
    with pytest.raises(sarl.InputError, match="Pendulum-v1"):  # it has three numbers
        sarl.plot_grid(run)
