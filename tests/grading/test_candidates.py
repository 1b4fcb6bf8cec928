"""Where a submission holds several things that may be the work, their grades must agree."""

import gymnasium
import pytest

import sarl
import sarl_envs  # noqa: F401

# In the corridor S..G at γ = ½, each step before the last halves the goal's reward.
SOLVER = """
import numpy as np
def solve(env=None, gamma=0.5):
    return np.array([gamma**2, gamma, 1, 0])
"""
AGENT = """
import numpy as np
class Agent:
    def __init__(self):
        self.Q, self.alpha, self.gamma = np.zeros((4, 4)), 0.1, 0.5
    def update(self, s, a, r, s2, done):
        self.Q[s, a] += self.alpha * (r + self.gamma * self.Q[s2].max() * (not done) - self.Q[s, a])
"""
LOOP = """
    for _ in range(50):
        (s, _), over = env.reset(), False
        while not over:
            s2, r, done, cut, _ = env.step(a := env.action_space.sample())
            agent.update(s, a, r, s2, done)
            s, over = s2, done or cut
"""
SWAPPED = LOOP.replace("(s, a, r, s2,", "(s2, a, r, s,")
MAIN = "\nif __name__ == '__main__':\n    main()"


@pytest.fixture(scope="module")
def corridor():
    return gymnasium.make("sarl/Grid-v0", map="S..G", gamma=0.5)


@pytest.fixture
def graded(tmp_path, corridor):
    def grade(text, kind="table", file="work.py", **options):
        (tmp_path / file).write_text(text, encoding="utf-8")
        return sarl.grade(tmp_path / file, kind, corridor, seconds=60, **options)

    return grade


@pytest.mark.parametrize(
    ("code", "status", "words"),
    [
        ("V = solve(gamma=0.7); mine = solve()", "cannot-check", "V (fail), mine (pass)"),
        ("V = solve(); mine = solve(gamma=0.7)", "cannot-check", "V (pass), mine (fail)"),
        ("first = solve(gamma=0.6); mine = solve(gamma=0.7)", "fail", "mine is not"),
        ("V = solve(); mine = 0 * V", "cannot-check", "mine (fail)"),
        ("V = solve(); best = np.array([1, 1, 1, 0]); counts = V + 9", "pass", "V matches"),
        ("for g in (0.5, 0.7):\n    V = solve(gamma=g)", "cannot-check", "V at line 6 is right"),
        ("V = solve(gamma=0.7); print(solve())", "cannot-check", "printed at line 5 is right"),
        ("V = np.zeros(4)", "cannot-check", "never have been filled in"),
        ("V = np.zeros(4)\ndef main():\n    V = solve()" + MAIN, "pass", "main.V matches"),
        ("def main():\n    V = solve(gamma=0.7)" + MAIN, "fail", "main.V is not"),
        ("np.save('out.npy', solve(gamma=0.7))", "fail", "out.npy is not"),
        (
            "def save(g):\n    V = solve(gamma=g)\n    np.save('V', V)\nsave(0.5); save(0.7)",
            "cannot-check",
            "save.V at line 6 is right",
        ),
        ("", "pass", "solve matches"),
    ],
)
def test_a_program_is_graded_by_all_the_tables_that_it_leaves(graded, code, status, words):
    grade = graded(SOLVER + code)
    assert (grade.status, words in grade.message) == (status, True), grade


def test_a_policy_speaks_before_its_q_but_not_before_another_policy(graded):
    code = "import numpy as np\nQ = np.eye(4)[[1, 1, 1, 1]] * 3\npolicy = [3, 3, 1, 0]\n"
    assert graded(code, "policy").status == "fail"
    assert "policy (fail), mine (pass)" in graded(code + "mine = Q.argmax(1)", "policy").message


def test_the_name_chooses_a_variable_or_a_file(graded, tmp_path, corridor):
    code = SOLVER + "V = solve(gamma=0.7)\ndef main():\n    mine = solve()" + MAIN
    assert [graded(code, name=name).status for name in ("V", "mine")] == ["fail", "pass"]
    assert graded("[0.25, 0.5, 1, 0]", file="V.json")
    assert (
        "V.json (pass), work.py (cannot-check)" in sarl.grade(tmp_path, "table", corridor).message
    )
    assert sarl.grade(tmp_path, "table", corridor, name="V.json")


@pytest.mark.parametrize(
    ("file", "text", "status"),
    [
        ("V.json", '{"2": 1, "0": 0.25, "1": 0.5, "3": null}', "pass"),
        ("V.csv", "0.25,0.5,1,nan", "pass"),
        ("V.csv", "0,25;0,5;1;#", "pass"),
        ("V.csv", "nan\n0.5\n1\n0", "fail"),
        ("V.csv", "0,0.25\n1,0.5\n2,1\n3,0", "pass"),
    ],
)
def test_tables_are_read_as_students_save_them(graded, file, text, status):
    assert graded(text, file=file).status == status


@pytest.mark.parametrize(
    ("code", "status", "words"),
    [
        ("def train(env, agent):" + LOOP, "pass", "train made"),
        ("def train(env, agent):" + SWAPPED, "cannot-check", "have changed places"),
        (
            "import gymnasium\nenv, agent = gymnasium.make('Taxi'), Agent()\nif True:" + SWAPPED,
            "cannot-check",
            "Agent.update (pass), work.py (fail)",
        ),
        (
            "def train(env, agent):" + LOOP + "        return agent",
            "cannot-check",
            "in 1 episode(s), too few to judge. A return",
        ),
    ],
    ids=["right", "swapped", "script", "early return"],
)
def test_a_right_update_does_not_speak_for_its_loop(graded, code, status, words):
    grade = graded(AGENT + code, "q-learning")
    assert (grade.status, words in grade.message) == (status, True), grade
