"""Each kind, answered in the shape of its handout: right, and with the usual mistakes."""

import re
import shutil
from pathlib import Path

import pytest

import sarl
from sarl.grading.assignment import read_assignment
from sarl.grading.handout import handout_files
from sarl.grading.kinds import KINDS

TRAIN = """
def answer(env, episodes, alpha, gamma, epsilon, n=0):
    Q, model = np.zeros((env.observation_space.n, env.action_space.n)), {}
    def learn(s, a, r, s2, end):
        Q[s, a] += alpha * (r + gamma * (not end) * Q[s2].max() - Q[s, a])
    for _ in range(episodes):
        (s, _), end, cut = env.reset(), False, False
        while not (end or cut):
            a = env.action_space.sample() if np.random.rand() < epsilon else Q[s].argmax()
            s2, r, end, cut, _ = env.step(a)
            learn(s, a, r, s2, end)
            model[s, a], s = (r, s2, end), s2
            for _ in range(n):
                pair = list(model)[np.random.randint(len(model))]
                learn(*pair, *model[pair])
    return Q
"""
N_STEP = """
def answer(Q, episode, n, alpha, gamma):
    for t, (s, a, _) in enumerate(episode):
        G = sum(gamma**k * r for k, (_, _, r) in enumerate(episode[t : t + n]))
        if t + n < len(episode):
            G += gamma**n * Q[episode[t + n][:2]]
        Q[s, a] += alpha * (G - Q[s, a])
"""
TRACES = """
def answer(V, episode, lam, alpha, gamma):
    z = np.zeros_like(V)
    for t, (s, a, r) in enumerate(episode):
        delta = r + (gamma * V[episode[t + 1][0]] if t + 1 < len(episode) else 0) - V[s]
        z *= gamma * lam
        z[s] += 1
        V += alpha * delta * z
"""
OFF_POLICY = """
def answer(episodes, target, behaviour, n_states, n_actions, gamma):
    Q, C = np.zeros((2, n_states, n_actions))
    for episode in episodes:
        G, W = 0, 1
        for s, a, r in reversed(episode):
            G = gamma * G + r
            C[s, a] += W
            Q[s, a] += W / C[s, a] * (G - Q[s, a])
            W *= target[s, a] / behaviour[s, a]
    return Q
"""
MONTE_CARLO = """
def answer(episodes, n_states, gamma):
    totals, counts = np.zeros((2, n_states))
    for episode in episodes:
        G = 0
        for t, (s, _, r) in reversed(list(enumerate(episode))):
            G = gamma * G + r
            if all(step[0] != s for step in episode[:t]):
                totals[s], counts[s] = totals[s] + G, counts[s] + 1
    return totals / np.maximum(counts, 1)
"""
CHOICE = """
def answer(Q, state, epsilon):
    if np.random.rand() < epsilon:
        return np.random.randint(len(Q[state]))
    return np.random.choice(np.flatnonzero(Q[state] == Q[state].max()))
"""
LINEAR = """
def answer(w, x, reward, next_x, terminated, alpha, gamma):
    return w + alpha * (reward + gamma * (not terminated) * np.max(next_x @ w) - w @ x) * x
"""
BACKUP = """
def q(P, V, s, gamma):
    return [sum(p * (r + gamma * V[t] * (not end)) for p, t, r, end in o) for o in P[s].values()]
"""
SWEEPS = f"""{BACKUP}
def answer(P, n_states, n_actions, gamma, k):
    V = np.zeros(n_states)
    for _ in range(k):
        old = V.copy()
        for s in P:
            V[s] = max(q(P, old, s, gamma))
    return V
"""
IMPROVE = f"""{BACKUP}
def answer(P, n_states, n_actions, V, gamma):
    return [np.argmax(q(P, V, s, gamma)) for s in P]
"""
FOUR = """
def answer(Q, s, a, r, s2, done, alpha, gamma):
    Q[s, a] += alpha * (r + gamma * (not done) * max(Q[s2, b] for b in range(6)) - Q[s, a])
"""
PICK = "np.random.choice(np.flatnonzero(Q[state] == Q[state].max()))"
ACT = "env.action_space.sample() if np.random.rand() < epsilon else Q[s].argmax()"
ANSWERS = {
    "q-learning; training = true": (
        TRAIN,
        ("argmax", "argmin", "worst-action"),
        (ACT, "0", "one-action"),
        ("< epsilon", "> epsilon", "epsilon-reversed"),
        ("gamma * (", "0.9 * (", "fixed-gamma"),
        ("Q[s, a] += alpha", "_ = alpha", "not-done"),
    ),
    "q-learning; env = 'Taxi'": (FOUR, ("range(6)", "range(4)", "four-actions")),
    "dyna-q": (TRAIN, ("range(n)", "range(0)", "no-planning"), ("gamma * (", "(", "no-gamma")),
    "n-step-sarsa": (
        N_STEP,
        ("gamma**n", "gamma", "one-gamma"),
        ("gamma**k * ", "", "plain-rewards"),
    ),
    "n-step-q": (N_STEP.replace("[:2]]", "[0]].max()"), ("[0]].max()", "[:2]]", "taken")),
    "n-step-td": (
        N_STEP.replace("[:2]", "[0]").replace("[s, a]", "[s]").replace("Q", "V"),
        ("gamma**n", "gamma**(n - 1)", "short-gamma"),
    ),
    "td-lambda": (TRACES, ("gamma * lam", "lam", "trace-without-gamma")),
    "sarsa-lambda": (
        TRACES.replace("[0]]", "[:2]]").replace("[s]", "[s, a]").replace("V", "Q"),
        ("gamma * lam", "0", "no-trace"),
    ),
    "off-policy-monte-carlo": (
        OFF_POLICY,
        ("W *=", "W /=", "inverted-ratio"),
        ("W *=", "W =", "one-ratio"),
    ),
    "monte-carlo; visits = 'first'": (
        MONTE_CARLO,
        ("episode[:t]", "[]", "every-visit"),
        (" / np.maximum(counts, 1)", "", "sum"),
    ),
    "epsilon-greedy; ties = 'random'": (
        CHOICE,
        (PICK, "Q[state].argmax()", "ties-first"),
        ("< epsilon", "> epsilon", "epsilon-reversed"),
    ),
    "greedy; ties = 'first'": (
        "def answer(Q, state): return Q[state].argmax()",
        ("Q[state].argmax()", PICK, "ties-random"),
        ("Q[state].argmax()", "np.flatnonzero(Q[state] == Q[state].max())[-1]", "ties-random"),
        ("Q[state].argmax()", "np.random.randint(4)", "not-best"),
    ),
    "epsilon-greedy; env = 'sarl/Bandit-v0'": (CHOICE, ("< epsilon", "< 0", "never-explores")),
    "linear-q": (LINEAR, ("np.max", "np.min", "min"), (") * x", ")", "no-features")),
    "linear-td": (LINEAR, (" * (not terminated)", "", "termination")),
    "value-sweeps; sweeps = 'synchronous'": (
        SWEEPS,
        ("V.copy()", "V", "in-place"),
        ("range(k)", "range(k + 1)", "other-sweeps"),
    ),
    "value-sweeps; k = 2; env = 'CliffWalking'; gamma = 0.5": (
        "answer = np.full(48, -1.5); answer[35] = -1; answer[36] = -1.5",
        ("-1.5", "-1.0", "other-sweeps"),
    ),
    "policy-improvement": (IMPROVE, ("argmax", "argmin", "min")),
}


@pytest.fixture
def graded(tmp_path):
    def grade(question, code):
        kind, *keys = question.split("; ")
        lines = ["[[question]]", f"kind = '{kind}'", "entry = 'answer'", *keys]
        (tmp_path / "hw.toml").write_text("\n".join(lines))
        (tmp_path / "work.py").write_text(f"import numpy as np\n{code}", encoding="utf-8")
        return sarl.grade(tmp_path / "work.py", assignment=tmp_path / "hw.toml", seconds=60)

    return grade


@pytest.mark.parametrize("question", ANSWERS)
def test_right_work_passes_and_each_mistake_is_named(graded, question):
    code, *mistakes = ANSWERS[question]
    assert (grade := graded(question, code)), grade
    for old, new, name in mistakes:
        grade = graded(question, code.replace(old, new))
        assert (grade.status, grade.codes) == ("fail", (name,)), grade


def test_every_starter_is_python_that_is_not_done(tmp_path):
    path = tmp_path / "hw.toml"
    question = "[[question]]\nkind = '{}'\nentry = 'q{}'\nenv = 'FrozenLake'\ntext = '\"\"\" \\N'\n"
    path.write_text("".join(question.format(kind, n) for n, kind in enumerate(KINDS)))
    (tmp_path / "hw.py").write_bytes(handout_files(read_assignment(path), path, False)["hw.py"])
    for name in ("q0", f"q{len(KINDS) - 1}"):
        assert sarl.grade(tmp_path / "hw.py", assignment=path, name=name).codes == ("not-done",)


BERKELEY = """
import random
class answer:
    def __init__(self, actionFn, alpha, gamma, epsilon):
        self.legal, self.alpha, self.discount, self.eps = actionFn, alpha, gamma, epsilon
        self.q = {}
    def getQValue(self, s, a):
        return self.q.get((s, a), 0.0)
    def getAction(self, s):
        best = max(self.legal(s), key=lambda a: self.getQValue(s, a))
        return random.choice(self.legal(s)) if random.random() < self.eps else best
    def update(self, s, a, s2, r):
        ahead = max((self.getQValue(s2, b) for b in self.legal(s2)), default=0)
        old = self.getQValue(s, a)
        self.q[s, a] = old + self.alpha * (r + self.discount * ahead - old)
"""
PLANNER = """
class answer:
    def __init__(self, mdp, discount, iterations):
        self.discount, V = discount, dict.fromkeys(mdp.getStates(), 0)
        def q(s, a):
            ahead = mdp.getTransitionStatesAndProbs(s, a)
            return sum(p * (mdp.getReward(s, a, t) + self.discount * V[t]) for t, p in ahead)
        for _ in range(iterations):
            V = {s: max((q(s, a) for a in mdp.getPossibleActions(s)), default=0) for s in V}
        self.getValue = V.get
"""
GLUE = """
class answer:
    def agent_init(self, info):
        self.V = np.zeros(info["num_states"])
        self.step, self.discount = info["step_size"], info["discount"]
    def agent_start(self, s):
        self.last = s
        return 0
    def agent_step(self, r, s):
        self.agent_end(r + self.discount * self.V[s])
        return self.agent_start(s)
    def agent_end(self, r):
        self.V[self.last] += self.step * (r - self.V[self.last])
"""


@pytest.mark.parametrize(
    ("kind", "adapter", "code"),
    [
        ("q-learning", "cs188.py:q_learning", BERKELEY),
        ("value-sweeps", "cs188.py:value_iteration", PLANNER),
        ("td0", "rl_glue.py:agent", GLUE),
    ],
    ids=["cs188", "cs188 planner", "rl-glue"],
)
def test_the_manuals_adapters(graded, tmp_path, kind, adapter, code):
    shutil.copytree(Path(__file__).parents[2] / "docs" / "adapters", tmp_path, dirs_exist_ok=True)
    question = f"{kind}; adapter = '{adapter}'"
    assert (grade := graded(question, code)), grade
    assert graded(question, code.replace("self.discount * ", "")).codes == ("no-gamma",)


@pytest.mark.parametrize(
    ("question", "named"),
    [
        ("qlearning", '"q-learning"'),
        ("sarsa; point = 2", '"points"'),
        ("sarsa; points = -1", "points"),
        ("sarsa; visits = 'first'", "visits"),
        ("sarsa; adapter = 'nowhere.py:wrap'", "nowhere.py"),
        ("sarsa; env = 3", "env"),
        ("sarsa; env = ", "TOML"),
        ("table", "env"),
        ("sarsa; [[question]]; kind = 'td0'", "entry"),
        ("sarsa; env = 'sarl/Garnet-v0'; env_args = { seed = '{crc}' }", "student"),
    ],
)
def test_a_fault_in_the_file_is_named(graded, question, named):
    with pytest.raises(sarl.InputError, match=re.escape(named)):
        graded(question, "")
