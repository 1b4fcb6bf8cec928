"""sarl.grade: the corpus in part, and what must never be called wrong."""

import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sarl
from sarl.grading.mistakes import WORDS
from sarl.grading.question import question_of
from sarl.support import child
from sarl.support.errors import InputError

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "grading.py"))
CORPUS = SCRIPT["CORPUS"]
QUICK = (
    "expected_agent training_old_step random_first_table double_training notebook "
    "first_visit monte_carlo_control value_iteration_taxi policy_evaluation taxi_table cliff_policy"
)
CLIFF = np.array([14 - row - column for row in range(3) for column in range(12)] + [13] + [0] * 11)
"""The steps from each square of the cliff to its goal."""


def code_of(name, *changes):
    code = CORPUS[f"beside-{name}"]["code"]
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in code
        code = code.replace(old, new)
    return code


@pytest.fixture
def graded(tmp_path):
    def grade(code, *arguments, **options):
        (tmp_path / "work.py").write_text(code, encoding="utf-8")
        return sarl.grade(tmp_path / "work.py", *arguments, **{"seconds": 60, **options})

    return grade


@pytest.mark.parametrize(
    "name",
    [
        *(f"beside-{name}" for name in QUICK.split()),
        *(f"blind-{name}" for name in ("random_walk", "mdp_solver")),
    ],
)
def test_right_work_passes_and_its_mistake_is_named(name, tmp_path):
    entry = CORPUS[name]
    right, wrong = (SCRIPT["graded"](entry, own, tmp_path) for own in (False, True))
    assert (right.status, right.case, bool(right)) == ("pass", None, True), right
    assert (wrong.status, bool(wrong)) == ("fail", False), wrong
    assert entry["named"] in wrong.codes
    assert wrong.case.splitlines()[-1] in wrong.message


@pytest.mark.parametrize(
    ("name", "kind", "changes"),
    [
        ("training_new_step", "q-learning", ("(reward + ", "(np.sign(reward) + ")),
        ("training_old_step", "sarsa", ("< eps else", "< 0 else")),
        ("training_new_step", "q-learning", ("return Q", "return Q * 0 + 7")),
        ("training_old_step", "sarsa", ("s, a = s2, a2", "s, a = s2, pick(s2, 0.5)")),
        ("globals", "q-learning", ("np.zeros", "np.ones")),
        ("td0_value", "td0", ("V[s_next]", "V[undefined]")),
        ("first_visit", "monte-carlo", ("G + reward", "G + max(reward, 0)")),
        ("cliff_policy", "policy", ("24: RIGHT, ", "")),
    ],
)
def test_what_is_not_proved_wrong_is_left_to_the_instructor(graded, name, kind, changes):
    grade = graded(code_of(name, *changes), kind, CORPUS[f"beside-{name}"].get("env"))
    assert (grade.status, grade.case) == ("cannot-check", None), grade


def test_a_short_cut_is_judged_by_the_task(graded):
    ignores_the_flag = code_of("value_iteration_env")
    assert graded(ignores_the_flag, "value-iteration", "FrozenLake")
    assert (
        WORDS["termination"] in graded(ignores_the_flag, "value-iteration", "CliffWalking").message
    )
    ends_at_the_limit = code_of(
        "random_first_table", "not terminated", "not terminated | truncated"
    )
    assert graded(ends_at_the_limit, "q-learning", "CliffWalking")  # which has no time limit
    assert WORDS["truncation"] in graded(ends_at_the_limit, "q-learning", "Taxi").message


SWEEPS = """
def solve(P, gamma):
    V = [0] * len(P)
    for s in [*P] * 150:
        Q = [sum(p * (r + gamma * V[t] * (not end)) for p, t, r, end in P[s][a]) for a in P[s]]
        V[s] = max(Q)
    return V
"""


def test_a_solver_with_its_own_gamma_is_not_told_to_write_in_ours(graded):
    grade = graded(SWEEPS.replace("gamma *", "0.9 *"), "value-iteration", "CliffWalking")
    assert (grade.codes, "use γ =" in grade.message) == (("other-gamma",), False)


@pytest.mark.parametrize(("env", "slips"), [("CliffWalking", False), ("FrozenLake", True)])
def test_a_pass_says_if_the_task_could_not_test_the_probabilities(graded, env, slips):
    grade = graded(SWEEPS, "value-iteration", env)
    assert (grade.status, "probabilities" in grade.message) == ("pass", not slips)


def test_the_task_is_searched_before_any_child_starts(monkeypatch):
    task = question_of("td0", "CliffWalking", None, None, None).task
    monkeypatch.delattr(sarl.MDP, "_reached_by")
    assert task.acts_in.sum() == 37


def test_an_agent_that_ignores_its_flag_needs_the_task(graded):
    entry = CORPUS["blind-agent"]
    code = entry["code"].replace(*entry["mistake"])
    statuses = [graded(code, "q-learning", env).status for env in (None, "FrozenLake", "Blackjack")]
    assert statuses == ["cannot-check", "pass", "fail"]


def test_updates_that_wait_for_the_episodes_end_pass():
    def q_learning(env, episodes, alpha, gamma):
        Q = np.zeros((16, 4))
        for _ in range(episodes):
            s, steps, done = env.reset(), [], False
            while not done:
                s2, r, done, _ = env.step(a := env.action_space.sample())
                steps.append((s, a, r, s2))
                s = s2
            for s, a, r, s2 in steps:
                Q[s, a] += alpha * (r + gamma * Q[s2].max() - Q[s, a])
        return Q

    assert sarl.grade(q_learning, "q-learning")


def test_the_name_settles_which_of_two_counts(graded):
    right = code_of("dict_get")
    both = right + code_of("dict_get", "def update", "def update_old", "gamma * best", "best")
    assert graded(both, "q-learning").codes == ("ambiguous",)
    assert graded(both, "q-learning", name="update").status == "pass"
    assert graded(both, "q-learning", name="update_old").status == "fail"
    assert graded(both, "q-learning", name="learn").codes == ("not-done",)


def test_an_agent_is_left_as_it_was():
    space = {"__name__": "work"}
    exec(code_of("counted_alpha"), space)
    agent = space["QAgent"](16, 4, 0.9)
    assert sarl.grade(agent, "q-learning")
    assert not agent.N.any()


@pytest.mark.parametrize(
    "table",
    [
        -CLIFF,
        (-CLIFF).reshape(4, 12).tolist(),
        dict(enumerate(-CLIFF[:37])),
        {str(s): -steps for s, steps in enumerate(CLIFF)},
        np.where(CLIFF, -CLIFF, np.nan),
    ],
    ids=["array", "grid", "dict", "json", "nan"],
)
def test_a_table_counts_only_where_the_agent_can_be(table):
    assert sarl.grade(table, "table", "CliffWalking", gamma=1)


def test_a_table_is_held_to_its_tolerance_and_its_gamma():
    off = -CLIFF + 0.5 * (np.arange(48) == 36)
    grade = sarl.grade(off, "table", "CliffWalking", gamma=1)
    assert "V[36] should be -13, but is -12.5" in grade.case
    assert sarl.grade(off, "table", "CliffWalking", gamma=1, tolerance=0.6)
    assert sarl.grade(-CLIFF, "table", "CliffWalking").codes == ("other-gamma",)
    assert WORDS["no gamma"] in sarl.grade(-CLIFF, "table", "CliffWalking", gamma=0.9).message
    assert sarl.grade(off[:40], "table", "CliffWalking", gamma=1).status == "cannot-check"


def test_a_policy_is_graded_by_its_value_from_the_start():
    actions = np.array([3] * 24 + [1] * 11 + [2] + [0] * 12)  # lost in the two rows it never visits
    for policy in (actions, np.eye(4)[actions], 5 * np.eye(4)[actions] - 9, lambda s: actions[s]):
        assert sarl.grade(policy, "policy", "CliffWalking", gamma=1)
    assert "worth -inf" in sarl.grade([3] * 48, "policy", "CliffWalking", gamma=1).message


def test_an_exception_of_the_students_own_class_costs_only_the_grade(graded):
    code = "class Quit(BaseException): pass\nraise Quit"
    grade = graded(code, "sarsa")
    assert (grade.status, "Quit" in grade.message) == ("cannot-check", True)


def test_values_with_no_limit_are_not_graded():
    loop = sarl.MDP.from_arrays([[[1.0]]], [[1.0]])
    assert sarl.grade([2.0], "table", loop, gamma=0.5)
    assert sarl.grade([2.0], "table", loop, gamma=1).status == "cannot-check"


def test_files_of_data_are_read_and_never_run(tmp_path):
    np.save(tmp_path / "a.npy", -CLIFF)
    np.savez(tmp_path / "b.npz", V=-CLIFF, returns=np.ones(7))
    (tmp_path / "c.csv").write_text(
        "state;value\n" + "".join(f"{s};{-n},0\n" for s, n in enumerate(CLIFF))
    )
    (tmp_path / "d.json").write_text(json.dumps((-CLIFF).tolist()))
    for path in sorted(tmp_path.iterdir()):
        assert sarl.grade(path, "table", "CliffWalking", gamma=1), path
    np.save(tmp_path / "e.npy", np.array({}), allow_pickle=True)
    assert "pickles" in sarl.grade(tmp_path / "e.npy", "table", "CliffWalking").message


@settings(max_examples=3, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.floats(0.3, 0.95))
def test_value_iteration_on_any_model_passes_until_a_cell_is_moved(seed, gamma):
    rng = np.random.default_rng(seed)
    P, R = rng.dirichlet(np.ones(5), (5, 3)), rng.normal(size=(5, 3))
    Q = np.zeros((5, 3))
    for _ in range(400):
        Q = R + gamma * P @ Q.max(axis=1)
    model = sarl.MDP.from_arrays(P, R)
    assert sarl.grade(Q, "table", model, gamma)
    Q[seed % 5, seed % 3] += 0.03 * np.abs(Q).max()
    assert f"Q[{seed % 5}, {seed % 3}] should be" in sarl.grade(Q, "table", model, gamma).case


def test_the_instructors_own_slips_are_not_blamed_on_the_student():
    for arguments, words in [
        ((len, "qlearning"), '"q-learning"'),
        ((CLIFF, "table"), "env="),
        (("missing.py", "sarsa"), "missing.py"),
        ((len, "sarsa", "CartPole-v1"), "CartPole-v1"),
        ((len, "sarsa", None, 1.5), "gamma is 1.5"),
    ]:
        with pytest.raises(InputError, match=words):
            sarl.grade(*arguments)


def test_a_system_without_fork_gives_the_same_grades(graded, monkeypatch):
    monkeypatch.setattr(child, "FORK", False)
    assert sarl.grade(lambda s: -CLIFF[s], "table", "CliffWalking", gamma=1, seconds=60)
    with pytest.raises(InputError, match="generator"):
        sarl.grade((n for n in CLIFF), "table", "CliffWalking")
    assert graded(code_of("training_new_step"), "q-learning", gymnasium.make("FrozenLake-v1"))


def test_grading_a_small_task_compiles_nothing(tmp_path):
    program = (
        "import sarl, sarl.support.jit as jit; jit.compiled = None\n"
        "print(sarl.grade([0] * 11, 'policy', 'sarl/Grid-v0').status)\n"
        "print(sarl.grade({'(0, 0)': 1.0}, 'table', 'sarl/Grid-v0').status)"
    )
    cold = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, env=cold)
    assert (done.stdout.split(), done.stderr) == ([b"fail", b"fail"], b"")


@pytest.mark.parametrize(
    ("kind", "env", "code"),
    [
        (
            "q-learning",
            None,
            code_of("dict_get", "actions, ", "", "in actions", "in 'N S'.split()"),
        ),
        (
            "q-learning",
            None,
            code_of("globals", "a, r,", "a, cost,", "(r +", "(cost +", "max", "min"),
        ),
        (
            "td0",
            None,
            "def td_target(V, s, r, s2, done, alpha, gamma): return r + gamma * V[s2] * (not done)",
        ),
        ("monte-carlo", "Blackjack", code_of("first_visit", "episode[:t]", "episode[t + 1 :]")),
    ],
    ids=["unknown actions", "costs", "a target alone", "no state recurs"],
)
def test_another_convention_is_never_called_wrong(graded, kind, env, code):
    assert graded(code, kind, env).status == "cannot-check"


def test_a_typo_is_shown_with_its_line(graded):
    code = (
        "def update(V, state, reward, next_state, terminated, alpha, gamma):\n    V[state] = gama\n"
    )
    grade = graded(code, kind="td0")
    assert grade.codes == ("not-proved", "raised")
    assert re.search(r"NameError.*line 2", str(grade))
