import csv
import json
import signal
import subprocess
import sys
import time
import zlib
from pathlib import Path

import psutil
import pytest

from sarl.grading.mistakes import WORDS
from sarl.grading.result import BY_HAND

RIGHT = """
def update(Q, s, a, r, s2, done, alpha, gamma):
    Q[s, a] += alpha * (r + gamma * (not done) * Q[s2].max() - Q[s, a])
"""
TASK = """
import gymnasium, sarl_envs
def make(seed):
    return gymnasium.make("sarl/Grid-v0", map="S" + "." * (seed % 7) + "G", gamma=0.5)
"""


def hand_in(files):
    for name, text in files.items():
        path = Path("class", name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")


def test_whatever_a_submission_does_costs_one_row(cli):
    files = {
        "=1+1.py": (RIGHT + "open('litter.txt', 'w'); print('noise')", "pass", "Q-learning"),
        "crash.py": ("import os; x = os._exit(0)", "cannot-check", "os._exit"),
        "exits.py": (RIGHT + "raise SystemExit", "pass", "Q-learning"),
        "folder/src/agent.py": (RIGHT, "pass", "Q-learning"),
        "prose.pdf": ("%PDF", "cannot-check", "prose.pdf"),
        "syntax.py": ("print 'x'", "cannot-check", "SyntaxError"),
        "terminal.py": ("import sys; x = sys.exit('\\x1b[2J')", "cannot-check", "SystemExit"),
        "wrong.py": (RIGHT.replace("+=", "-="), "fail", WORDS["sign"]),
    }
    hand_in({".DS_Store": "", **{name: text for name, (text, *_) in files.items()}})
    code, out, _ = cli("grade class --kind q-learning --out out --points 5 --seconds 60")
    assert (code, out.splitlines()[-1]) == (0, "3 pass, 1 fail, 4 cannot-check")
    assert "\x1b" not in out
    assert "noise" not in out
    assert not list(Path().rglob("litter.txt"))

    with open("out/grades.csv", encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.DictReader(stream))
    tests = json.loads(Path("out/results.json").read_text())["tests"]
    assert (rows[0]["name"], tests[0]["name"]) == ("'=1+1", "=1+1.py")
    for row, test, (_, status, words) in zip(rows, tests, files.values(), strict=True):
        assert (row["status"], words in row["message"], words in test["output"]) == (status, 1, 1)
        assert (row["score"], test["score"], test.get("status")) == {
            "pass": ("5.0", 5, "passed"),
            "fail": ("0.0", 0, "failed"),
            "cannot-check": ("", 0, None),
        }[status]
    assert (BY_HAND in rows[1]["message"], BY_HAND in str(tests)) == (True, False)
    assert "--force" in cli("grade class --kind q-learning --out out").error


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux holds a process to its memory")
def test_time_and_memory_are_limited_and_no_process_is_left(cli):
    busy = "x = sum(range(10**12))"  # one call, which no other thread can interrupt
    hand_in(
        {
            "busy.py": busy,
            "endless.py": "class A:\n    while True: pass",
            "huge.py": "x = b'1' * 10**9",
        }
    )
    before = psutil.Process().children()
    results = cli("grade class --kind sarsa --seconds 1 --memory 200 --json").json["results"]
    for row, fact in zip(results, ["1 s", "endless.py, line 2", "200 MB"], strict=True):
        assert (row["status"], fact in row["message"]) == ("cannot-check", True), row
    assert psutil.Process().children() == before


def test_each_student_has_a_task_of_their_own(cli):
    def corridor(seed):  # each step before the last halves the goal's reward
        return json.dumps([0.5**n for n in range(seed % 7, -1, -1)] + [0])

    Path("task.py").write_text(TASK)
    seed = zlib.crc32(b"lake")
    hand_in({"9.json": corridor(9), "16.json": "[1, 1, 1, 0]", "lake.json": corridor(seed)})
    hand_in({"hw9.json": corridor(9)})
    line = "--kind table --env task.py:make --env-arg seed={seed}"
    results = cli(f"grade class {line} --json").json["results"]
    assert [(row["seed"], row["status"]) for row in results] == [
        (16, "fail"),
        (9, "pass"),
        (None, "cannot-check"),
        (None, "cannot-check"),
    ]
    _, out, _ = cli(f"grade class/16.json {line} --out out")
    for text in (out, Path("out/results.json").read_text()):
        assert "seed 16" in text
    alone = cli(f"grade class/lake.json {line.replace('{seed}', '{crc}')} --json").json
    assert (alone["seed"], alone["status"]) == (seed, "pass")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("nowhere --kind sarsa", "nowhere"),
        ("class --kind sarsa0", '"sarsa"'),
        ("class --kind table", "--env"),
        ("class", "--assignment"),
        ("class --assignment hw.toml --gamma 0.5", "--assignment"),
        ("class --kind sarsa --seconds 0", "--seconds is 0"),
        ("class --kind table --env maps/{name}.txt", "a.txt"),
    ],
)
def test_bad_input_stops_before_any_work(cli, line, words):
    hand_in({"a.py": RIGHT})
    assert words in cli(f"grade {line}").error


HOMEWORK = """
[[question]]
name = "update"
kind = "q-learning"
entry = "q_update"
env = "Taxi"
points = 4
time_limit_as_end = 1.5

[[question]]
kind = "table"
entry = "V"
env = "task.py:make"
env_args = { seed = "{seed}" }
"""
CUT = """
def q_update(Q, s, a, r, s2, terminated, truncated, alpha, gamma):
    Q[s, a] += alpha * (r + gamma * (not (terminated or truncated)) * Q[s2].max() - Q[s, a])
"""


@pytest.mark.parametrize(("flag", "starter"), [("", "hw.py"), ("--notebook", "hw.ipynb")])
def test_an_assignment_is_handed_out_and_graded(cli, flag, starter):
    Path("task.py").write_text(TASK)
    Path("hw.toml").write_text(HOMEWORK)
    assert cli(f"handout hw.toml --out handout {flag}")[0] == 0
    assert {path.name for path in Path("handout").iterdir()} == {starter, "hw.toml", "task.py"}
    right = CUT.replace("(terminated or truncated)", "terminated")
    hand_in({"1.py": right + "from task import make\nmake(1)\nV = [0.5, 1, 0]", "2.py": CUT})
    hand_in({f"3/{starter}": Path("handout", starter).read_text(encoding="utf-8")})
    rows = cli("grade class --assignment hw.toml --out out --seconds 60 --json").json["results"]
    assert [row["codes"] for row in rows] == [[], [], ["truncation"], *[["not-done"]] * 3]
    with open("out/grades.csv", encoding="utf-8-sig", newline="") as stream:
        scores = [(r["name"], r["question"], float(r["score"])) for r in csv.DictReader(stream)]
    assert scores[:4] == [("1", "update", 4), ("1", "V", 1), ("2", "update", 2.5), ("2", "V", 0)]
    tests = json.loads(Path("out/results.json").read_text())["tests"]
    assert [test["max_score"] for test in tests] == [4, 1] * 3
    alone = cli("grade class/1.py --assignment handout/hw.toml --student 9 --json --seconds 60")
    assert [row["status"] for row in alone.json["results"]] == ["pass", "cannot-check"]


def test_a_submission_has_only_its_own_files(cli, monkeypatch):
    monkeypatch.setenv("COURSE_TOKEN", "sesame")
    Path("utils.py").write_text("V = [0.25, 0.5, 1, 0]")
    Path("lesson.py").write_text("import utils\n" + TASK)
    saves = "import pathlib\npathlib.Path(__file__).with_name('d.py').write_text('')\n"
    files = {
        "a.py": "import utils\nV = utils.V",
        "b.py": "import d\nV = d.V",
        "c.py": saves + "import os\nV = float(os.environ.get('COURSE_TOKEN', 'none'))",
        "d.py": "V = [0.25, 0.5, 1, 0]",
        "e/main.py": "import utils\nV = utils.values",
        "e/utils.py": "values = [0.25, 0.5, 1, 0]",
    }
    hand_in(files)
    done = cli("grade class --kind table --name V --env lesson.py:make --env-arg seed=2 --json")
    assert [row["status"] == "pass" for row in done.json["results"]] == [0, 0, 0, 1, 1]
    assert "sesame" not in str(done.json)
    left = {p.as_posix(): p.read_text() for p in Path("class").rglob("*") if p.is_file()}
    assert left == {f"class/{name}": text for name, text in files.items()}


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM to catch")
def test_a_stopped_class_keeps_its_finished_grades(cli):
    mark = Path("started").resolve()
    endless = f"class A:\n    open({str(mark)!r}, 'w')\n    while True: pass"
    hand_in({"a.py": "class A:\n    while True: pass", "b.py": RIGHT, "c.py": endless})
    line = "-m sarl grade class --kind q-learning --out out --workers 2 --seconds 200"
    with subprocess.Popen([sys.executable, *line.split()], stderr=subprocess.DEVNULL) as grader:
        while not mark.exists() and grader.poll() is None:
            time.sleep(0.05)
        children = psutil.Process(grader.pid).children()
        grader.send_signal(signal.SIGTERM)
    assert not psutil.wait_procs(children, timeout=10)[1]
    tests = json.loads(Path("out/results.json").read_text())["tests"]
    assert [(test["name"], test["score"]) for test in tests] == [("b.py", 1)]
