import copy
import functools
import itertools
import re
import sys

import numpy as np
import pytest

from sarl.grading.grade import check_update
from sarl.support.errors import InputError


def td0_in_place(V, s, r, s_next, terminated, truncated, alpha, gamma):
    V[s] += alpha * (r + (0 if terminated else gamma * V[s_next]) - V[s])


def td0_value_and_error(values, state, reward, next_state, done, lr=0.1, discount=0.9):
    error = reward + discount * values[next_state] * (1 - done) - values[state]
    return values[state] + lr * error, error


def td0_returns_its_error(gamma, alpha, done, s_, r, s, V):
    error = r + gamma * V[s_] * (not done) - V[s]
    V[s] += alpha * error
    return error


def td0_odd_names(w, x, y, z, over, p, c, /):
    return (1 - p) * w[x] + p * (y if over else y + c * w[z])


def td0_dict(V, s, r, s2, done, alpha, gamma):
    return {**V, s: V[s] + alpha * (r + gamma * (not done) * V.get(s2, 0) - V[s])}


def td0_star(*args):
    td0_in_place(*args)


def td0_keywords(table, **step):
    following = 0 if step["terminated"] else step["gamma"] * table[step["next_state"]]
    return np.interp(step["alpha"], [0, 1], [table[step["state"]], step["reward"] + following])


def sarsa_copy(Q, s1, a1, r, s2, a2, terminated, truncated, *, α, γ, verbose=False):
    assert verbose is False
    new = copy.deepcopy(Q)
    new[s1][a1] += α * (r + γ * (not terminated) * Q[s2][a2] - Q[s1][a1])
    return new


def sarsa_odd_names(t, i, j, pay, k, m, over, cut, p, c):
    t[i, j] -= p * (t[i, j] - pay - (0 if over else c * t[k, m]))
    return t


def q_lists_only(Q, state, action, reward, next_state, done, alpha, gamma):
    best = Q[next_state].index(max(Q[next_state]))
    target = reward if done else reward + gamma * Q[next_state][best]
    Q[state][action] = (1 - alpha) * Q[state][action] + alpha * target


def q_single_precision(q_table, obs, action, reward, next_obs, terminated, step_size, gamma):
    new = q_table.astype(np.float32)
    target = reward + gamma * np.where(terminated, 0, new[next_obs].max())
    new[obs, action] += step_size * (target - new[obs, action])
    return new, target


def q_pairs(Q, s, a, r, sp, done, alpha, gamma, n_actions):
    best = 0 if done else max(Q.get((sp, b), 0.0) for b in range(n_actions))
    Q[s, a] += alpha * (r + gamma * best - Q[s, a])


def q_nested_dicts(Q, s, a, r, sp, ap, done, terminated, alpha, gamma):
    return Q[s][a] + alpha * (r + gamma * (not terminated) * max(Q[sp].values()) - Q[s][a])


class Agent:
    def update(self, Q, s, a, r, s2, done, alpha, gamma):
        Q[s, a] += alpha * (r + gamma * (not done) * Q[s2].max() - Q[s, a])


RIGHT = {
    "td0": [
        td0_in_place,
        td0_value_and_error,
        td0_returns_its_error,
        td0_odd_names,
        td0_dict,
        td0_star,
        td0_keywords,
        functools.partial(td0_in_place, gamma=0.9),
    ],
    "sarsa": [sarsa_copy, sarsa_odd_names],
    "q-learning": [q_lists_only, q_single_precision, q_pairs, q_nested_dicts, Agent().update],
}


@pytest.mark.parametrize(("kind", "function"), [(k, f) for k in RIGHT for f in RIGHT[k]])
def test_a_right_answer_passes(kind, function):
    assert check_update(function, kind) is True


def complaint(function, kind):
    with pytest.raises(AssertionError) as caught:
        check_update(function, kind)
    return str(caught.value)


def named(message):
    return [line for line in message.splitlines() if line.startswith("- ")]


LISTED = {
    "termination": "bootstraps at termination",
    "truncation": "does not bootstrap at truncation",
    "gamma": "γ is missing",
    "sign": "wrong sign",
    "cell": "wrong cell",
    "max": "max in place of the action taken",
}


def student(kind, slips, style="in place"):
    def update(Q, s, a, r, s2, a2, terminated, truncated, alpha, gamma):
        here, there = (s, s2) if kind == "td0" else ((s, a), (s2, a))
        if kind == "td0":
            following = Q[s2]
        else:
            following = Q[s2].max() if kind == "q-learning" or "max" in slips else Q[s2, a2]
        if (terminated and "termination" not in slips) or (truncated and "truncation" in slips):
            following = 0
        cell = there if "cell" in slips else here
        error = r + (1 if "gamma" in slips else gamma) * following - Q[cell]
        value = Q[cell] + (-alpha if "sign" in slips else alpha) * error
        if style == "value":
            return value
        Q = Q.copy() if style == "table" else Q
        Q[cell] = value
        return Q if style == "table" else None

    return update


@pytest.mark.parametrize("style", ["in place", "table", "value"])
@pytest.mark.parametrize("kind", RIGHT)
def test_each_listed_mistake_is_named_alone(kind, style):
    assert check_update(student(kind, (), style), kind)
    for slip, words in LISTED.items():
        if slip != "max" or kind == "sarsa":
            (line,) = named(complaint(student(kind, [slip], style), kind))
            assert words in line


@pytest.mark.parametrize("slips", [*itertools.combinations(LISTED, 2), tuple(LISTED)], ids=str)
def test_mistakes_together_are_all_named(slips):
    lines = named(complaint(student("sarsa", slips), "sarsa"))
    assert len(lines) == len(slips)
    assert all(any(LISTED[slip] in line for line in lines) for slip in slips)


def test_all_at_once_are_named_from_a_returned_value_too():
    assert len(named(complaint(student("sarsa", LISTED, "value"), "sarsa"))) == len(LISTED)


def test_the_example_can_be_worked_by_hand_and_isolates_its_mistake():
    message = complaint(student("sarsa", ["truncation", "max"]), "sarsa")
    call = "update(Q=[[1, 2], [4, 8]], s=0, a=0, r=3, s2=1, a2=0, terminated=False, truncated="
    # The target is 3 + 0.5·4. Cut off it is 3, and with the max it is 3 + 0.5·8.
    assert f"{call}True, alpha=0.1, gamma=0.5)\n    Q[0, 0] should be 1.4, but is 1.2" in message
    assert f"{call}False, alpha=0.1, gamma=0.5)\n    Q[0, 0] should be 1.4, but is 1.6" in message


def with_value(formula):
    def update(Q, s, a, r, s2, a2, terminated, truncated, alpha, gamma):
        Q[s, a] = formula(Q[s, a], r, Q[s2] * (not terminated), a2, alpha, gamma)

    return update


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        (lambda q, r, row, a2, α, γ: q + α * (r + γ * row[a2] - q), "in place of the max"),
        (lambda q, r, row, a2, α, γ: q + α * (r + γ * row.argmax() - q), "argmax"),
        (lambda q, r, row, a2, α, γ: q + α * (r + γ * row.mean() - q), "mean over"),
        (lambda q, r, row, a2, α, γ: q + α * (r + γ * row.min() - q), "worst action"),
        (lambda q, r, row, a2, α, γ: q + α * (r + γ * row.max()), "lacks the old value"),
        (lambda q, r, row, a2, α, γ: q + α * (r + γ * row.max() + q), "old value has the wrong"),
        (lambda q, r, row, a2, α, γ: q + α * (r - γ * row.max() - q), "next value has the wrong"),
        (lambda q, r, row, a2, α, γ: q + α * (r + γ * (row.max() - q)), "discounts the old"),
        (lambda q, r, row, a2, α, γ: q + α * (γ * (r + row.max()) - q), "discounts the reward"),
        (lambda q, r, row, a2, α, γ: q + γ * (r + α * row.max() - q), "α and γ have changed"),
        (lambda q, r, row, a2, α, γ: α * q + (1 - α) * (r + γ * row.max()), "α and 1 − α"),
        (lambda q, r, row, a2, α, γ: α * (r + γ * row.max() - q), "add that to the old"),
        (lambda q, r, row, a2, α, γ: r + γ * row.max(), "α is missing"),
        (lambda q, r, row, a2, α, γ: q + α * (r - q), "never bootstraps"),
        (lambda q, r, row, a2, α, γ: q + α * (r + γ * max(0, *row) - q), "values are negative"),
        (lambda q, r, row, a2, α, γ: q + α * (r + 0.5 * row.max() - q), "γ of its own"),
        (lambda q, r, row, a2, α, γ: q + 0.1 * (r + γ * row.max() - q), "α of its own"),
        (lambda q, r, row, a2, α, γ: round(q + α * (r + γ * row.max() - q), 6), "is wrong"),
        (lambda q, r, row, a2, α, γ: np.nan, "but is nan"),
        (lambda q, r, row, a2, α, γ: q, "changes nothing"),
        (lambda q, r, row, a2, α, γ: undefined, "raises NameError"),  # noqa: F821
        (lambda q, r, row, a2, α, γ: sys.exit(0), "raises SystemExit"),
    ],
)
def test_other_wrong_values_are_explained(formula, words):
    assert words in complaint(with_value(formula), "q-learning")


def transposed(Q, s, a, r, s2, done, alpha, gamma):
    Q[a, s] += alpha * (r + gamma * (not done) * Q[s2].max() - Q[a, s])


def zeroes_the_last_state(Q, s, a, r, s2, done, alpha, gamma):
    if done:
        Q[s2] = 0
    Q[s, a] += alpha * (r + gamma * Q[s2].max() - Q[s, a])


def in_two_steps(Q, s, a, r, s2, done, alpha, gamma):
    Q[s, a] *= 1 - alpha
    Q[s, a] += alpha * (r + gamma * (not done) * Q[s2].max())


def returns_the_old_table(Q, s, a, r, s2, done, alpha, gamma):
    old = Q.copy()
    Agent().update(Q, s, a, r, s2, done, alpha, gamma)
    return old


def returns_nothing_at_the_end(Q, s, a, r, s2, done, alpha, gamma):
    return None if done else Q[s, a] + alpha * (r + gamma * Q[s2].max() - Q[s, a])


def trusts_done(Q, s, a, r, s2, terminated, done, alpha, gamma):
    Agent().update(Q, s, a, r, s2, done, alpha, gamma)


def truncation_wins(Q, s, a, r, s2, terminated, truncated, alpha, gamma):
    Agent().update(Q, s, a, r, s2, terminated and not truncated, alpha, gamma)


def has_no_flag(Q, s, a, r, s2, alpha, gamma):
    Agent().update(Q, s, a, r, s2, False, alpha, gamma)


@pytest.mark.parametrize(
    ("function", "pattern"),
    [
        (transposed, "indices swapped"),
        (in_two_steps, "next state is the same state"),
        (returns_the_old_table, "changes nothing"),
        (returns_nothing_at_the_end, "no new value.*done=True"),
        (trusts_done, "does not bootstrap at truncation"),
        (truncation_wins, "termination wins"),
        (lambda Q, s, a, r, s2, done, truncated, alpha, gamma, hue: -r, "pass as hue"),
    ],
)
def test_other_wrong_functions_are_explained(function, pattern):
    assert re.search(pattern, complaint(function, "q-learning"), re.DOTALL)


def reads_with_get(Q, s, a, r, s2, done, alpha, gamma, actions):
    best = 0 if done else max(Q.get((s2, b), 0) for b in actions)
    Q[s, a] = (1 - alpha) * Q.get((s, a), 0) + alpha * (r + gamma * best)


def ends_with_none(Q, s, a, r, s2, alpha=0.5, gamma=0.9):
    Q[s, a] += alpha * (r + (0 if s2 is None else gamma * Q[s2].max()) - Q[s, a])


def takes_a_transition(Q, transition, alpha, gamma):
    t = transition
    Agent().update(Q, t.state, t.action, t["reward"], t.next_state, t[4], alpha, gamma)


@pytest.mark.parametrize(
    "function",
    [zeroes_the_last_state, has_no_flag, reads_with_get, ends_with_none, takes_a_transition],
)
def test_other_conventions_are_no_mistakes(function):
    assert check_update(function, "q-learning") is True


@pytest.mark.parametrize(("term", "off"), [(0, 1e-3), (1, -1e-3), (2, 1e-3), (3, -0.5)])
def test_no_term_can_be_off_by_a_factor(term, off):
    weights = 1 + off * (np.arange(4) == term)

    def update(V, s, r, s2, done, alpha, gamma):
        terms = [V[s], alpha * r, alpha * gamma * V[s2] * (not done), -alpha * V[s]]
        return weights @ terms

    assert "should be" in complaint(update, "td0")


TABLE = np.zeros((3, 2))


def keeps_its_table(s, a, r, s2, done, alpha, gamma):
    TABLE[s, a] += alpha * (r + gamma * (not done) * TABLE[s2].max() - TABLE[s, a])


def ignores_its_flag(s, a, r, s2, done, alpha, gamma):
    keeps_its_table(s, a, r, s2, False, alpha, gamma)


def test_a_global_table_is_checked_and_left_as_it_was():
    assert check_update(keeps_its_table, "q-learning")
    assert LISTED["termination"] in complaint(ignores_its_flag, "q-learning")
    assert not TABLE.any()


def test_the_teachers_own_slips_are_not_blamed_on_the_student():
    with pytest.raises(InputError, match='did you mean "q-learning"'):
        check_update(q_lists_only, "qlearning")
    with pytest.raises(TypeError, match="give the update function"):
        check_update("sarsa", "sarsa")
