import html
import re

import numpy as np
import pandas as pd
import pytest

import sarl
from cases import dense_arrays, make
from sarl.reporting import page
from sarl.reporting.page import repeating_script
from sarl.training.run import data_of

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")


def written(run, folder):
    sarl.report(run, folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8")


def table(text, label="Cells"):
    text = text.partition(f'aria-label="{label}"')[2].partition("</table>")[0]
    return [re.findall("<td>(.*?)</td>", row) for row in re.findall("<tr><td>.*", text)]


@pytest.fixture
def no_panels(monkeypatch):
    monkeypatch.setattr(page, "_panels", lambda run: {})


def test_taxis_page_is_whole_in_order_and_small(tmp_path):
    run = sarl.train("Taxi", sarl.QLearning(step_size="1/n^2"), steps=100_000, seed=7)
    text, diagnosis = written(run, tmp_path), sarl.diagnose(run)
    assert len(text.encode()) < 3e6
    assert len(table(text)) == 2400
    sections = diagnosis.sections()
    first = [line for heading in ("In short", "Findings", "Advice") for line in sections[heading]]
    theory = [line for heading in ("Rate", "Conditions") for line in sections[heading]]
    assert all(line in html.unescape(text) for lines in sections.values() for line in lines)
    parts = [diagnosis.verdict, *first, "<img", "The learnt policy", *theory, "<table"]
    parts += [f"numpy {np.__version__}", "seed=7"]
    rest = html.unescape(text)
    for part in parts:
        _, found, rest = rest.partition(part)
        assert found, part
    assert set(re.findall(r'(?:src|href)="(\w*)', text)) == {"data"}


@pytest.mark.usefixtures("no_panels")
@pytest.mark.parametrize(("name", "grids"), [("FrozenLake-v1", 1), ("sarl/Garnet-v0", 0)])
def test_only_states_that_have_a_place_are_drawn(tmp_path, name, grids):
    assert written(sarl.train(name, sarl.TD0(), steps=200), tmp_path).count("<img") == grids


@pytest.mark.usefixtures("no_panels")
def test_the_policy_is_listed_in_the_models_own_words(tmp_path, monkeypatch):
    def step(reward, after):
        return [(1.0, after, reward, after == "out")]

    rooms = {
        "hall": {"walk": step(0, "yard"), "rest": step(-1, "hall")},
        "yard": {"walk": step(1, "out"), "rest": step(4, "out")},
    }
    model = sarl.MDP.from_table(rooms, start="hall")
    run = sarl.train(model, sarl.QLearning(gamma=0.5, step_size=1), steps=500)
    rows = table(written(run, tmp_path), "The learnt policy")
    assert [row[:3] for row in rows] == [["hall", "walk", "2"], ["yard", "rest", "4"]]
    monkeypatch.setattr(page, "MAX_STATES", 1)
    assert [row[0] for row in table(written(run, tmp_path), "The learnt policy")] == ["hall"]


@pytest.mark.usefixtures("no_panels")
def test_preferences_are_not_called_values(tmp_path):
    run = sarl.train("FrozenLake-v1", sarl.Reinforce(baseline=False), steps=300)
    headings = re.findall('<th scope="col">(.*?)</th>', written(run, tmp_path))
    assert (headings.count("preference"), headings.count("value")) == (2, 0)
    assert len(sarl.plot_grid(run).axes) == 1  # there is no scale of values


@pytest.mark.usefixtures("no_panels")
def test_a_long_table_keeps_the_worst_and_the_least_visited(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "MAX_CELLS", 6)
    run = sarl.train(sarl.MDP.from_arrays(*dense_arrays()), sarl.QLearning(gamma=0.5), steps=5000)
    cells = run.cells.set_index(["state", "action"]).eval("error = abs(value - exact)")
    worst = cells.nlargest(3, "error").index
    fewest = cells.drop(worst).nsmallest(3, "visits").index
    text = written(run, tmp_path)
    assert {(int(row[0]), int(row[1])) for row in table(text)} == {*worst, *fewest}
    assert "6 of 24 reachable cells" in text


@pytest.mark.parametrize(
    ("env", "learner", "more"),
    [
        (lambda: make("FrozenLake", is_slippery=False), sarl.QLearning(initial=1), {"seed": 5}),
        (lambda: "Taxi", sarl.QLearning(), {"action_masks": True, "sampling": "synchronous"}),
        (lambda: "sarl/Gambler-v0", sarl.QLearning(gamma=1), {}),
        (lambda: "sarl/RandomWalk-v0", sarl.TD0(step_size="1/n"), {}),
        (lambda: sarl.Binned("CartPole-v1", 3), sarl.QLearning(), {}),
    ],
)
def test_the_script_repeats_the_run(env, learner, more):
    run, names = sarl.train(env(), learner, steps=1000, **more), {}
    exec(repeating_script(data_of(run)), names)
    pd.testing.assert_frame_equal(names["run"].cells, run.cells)


def test_a_name_cannot_put_code_into_the_script():
    model = sarl.MDP.from_arrays(*dense_arrays())
    object.__setattr__(model, "name", "maze\nimport os")
    assert "\nimport os" not in repeating_script(data_of(sarl.train(model, steps=10)))


def test_what_is_no_run_is_refused(tmp_path):
    with pytest.raises(TypeError, match="Run"):
        sarl.report("run.sarl", tmp_path / "report.html")
    assert list(tmp_path.iterdir()) == []
