"""Derive, grade, tune and compare as a student would, on whichever system runs this.

python scripts/run.py python scripts/as_a_student.py           # every check
python scripts/run.py python scripts/as_a_student.py grade     # those named

Commands go through the system's own shell, in a folder with a space and an accent in its name.
Their output is redirected, nothing forks, and no script has a ``__main__`` guard.
"""

import csv
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

README = Path(__file__).resolve().parents[1] / "README.md"

# Three squares to go, and a move right works four times in five: the best return is −3/0.8.
CORRIDOR = """
import random

class Corridor:
    n_actions = 2

    def reset(self):
        self.square = 0
        return self.square

    def step(self, action):
        if random.random() < 0.8:
            self.square = max(0, self.square + 2 * action - 1)
        return self.square, -1.0, self.square == 3
"""
UPDATE = """
def q_update(Q, state, action, reward, next_state, terminated, truncated, alpha, gamma):
    target = reward if terminated else reward + gamma * Q[next_state].max()
    Q[state, action] += alpha * (target - Q[state, action])
"""
ASSIGNMENT = """
title = "Homework"

[[question]]
name = "update"
kind = "q-learning"
entry = "q_update"
env = "Taxi"
points = 4
"""
OWN_CODE = """
import sarl

print("begun")
run = sarl.train(Corridor, model="derive", steps=20_000)
assert abs(sarl.solve(run.model, gamma=1).V.min() + 3.75) < 1e-6
assert sarl.grade(q_update, "q-learning").status == "pass"
step = lambda n: n**-0.7
learner = sarl.QLearning(step_size=step)
alone, shared = (sarl.compare(Corridor, learner, seeds=4, steps=2000, workers=n) for n in (1, 2))
assert not shared.missing and shared.failures.empty and shared.history.equals(alone.history)
best = sarl.tune(Corridor, steps=20_000, workers=2)
assert [best.run.act(square) for square in range(3)] == [1, 1, 1]
print(best, shared, "ended")
"""


def shell(line, statuses=(0,)):
    print(f"> {line}", flush=True)
    done = subprocess.run(line, shell=True, capture_output=True, encoding="cp1252")
    print(done.stdout + done.stderr, flush=True)
    assert done.returncode in statuses, f"the exit status was {done.returncode}"
    assert "Traceback" not in done.stderr
    return done.stdout


def write(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text, encoding="utf-8")


def readme():
    """The README's Python examples, as one script."""
    text = README.read_text(encoding="utf-8")
    for name, content in re.findall(r"(?s)```toml\n# (\S+)\n(.*?)```", text):
        write(name, content)
    write("example.py", "\n".join(re.findall(r"(?s)```python\n(.*?)```", text)))
    assert "gamma is missing" in shell("python example.py")


def advice():
    """The command that a verdict advises can be pasted."""
    said = shell('sarl train FrozenLake-v1 --steps 20000 --step-size "1/n" --out "my runs/lake"')
    shell(said.splitlines()[-1].strip() + " --json")
    assert Path("my runs/lake-2/run.sarl").exists()
    shell('sarl resume "my runs/lake" --steps 1000 --report --json')


def derive():
    write("corridor.py", CORRIDOR)
    assert "-3.75" in shell("sarl train corridor.py --derive --gamma 1")


def grade():
    write("hw.toml", ASSIGNMENT)
    write("work/right.py", UPDATE)
    write("work/wrong.py", UPDATE.replace("gamma * ", ""))
    write("work/endless.py", UPDATE.replace("    target =", "    while True: pass\n    target ="))
    shell("sarl grade work --assignment hw.toml --out grades", statuses=(0, 1))
    with open("grades/grades.csv", encoding="utf-8-sig", newline="") as stream:
        rows = {row["name"]: row for row in csv.DictReader(stream)}
    statuses = [rows[name]["status"] for name in ("right", "wrong", "endless")]
    assert statuses == ["pass", "fail", "cannot-check"]
    assert "γ" in rows["wrong"]["message"]


def tune():
    write("corridor.py", CORRIDOR)
    assert json.loads(shell("sarl tune corridor.py --steps 20000 --workers 2 --out best --json"))
    shell("python best/winner.py")


def study():
    write("corridor.py", CORRIDOR)
    said = shell("sarl compare corridor.py --seeds 4 --steps 2000 --workers 2 --out study 2>&1")
    assert "not be reused" not in said
    assert Path("study/summary.csv").exists()


def script():
    """All four, on a class and functions that the script itself defines."""
    write("mine.py", CORRIDOR + UPDATE + OWN_CODE)
    said = shell("python mine.py")
    assert said.count("begun") == said.count("ended") == 1


def module():
    """The same, where that script is imported."""
    write("mine.py", "import os; os.mkdir('only once')" + CORRIDOR + UPDATE + OWN_CODE)
    assert "ended" in shell('python -c "import mine"')


CHECKS = {
    check.__name__: check for check in (readme, advice, derive, grade, tune, study, script, module)
}


def main(names):
    if not set(names) <= set(CHECKS):
        sys.exit(f"Choose from {', '.join(CHECKS)}.")
    os.environ["SARL_FORK"] = "0"
    os.environ["PYTHONIOENCODING"] = "cp1252"  # as redirected output is on most Windows laptops
    sys.stdout.reconfigure(errors="replace")
    results = []
    for name in names or CHECKS:
        start, fault = time.monotonic(), None
        with tempfile.TemporaryDirectory(prefix="Zoë's work ") as folder:
            os.chdir(folder)
            try:
                CHECKS[name]()
                left = [p.name for p in Path().rglob(".*") if p.suffix in (".lock", ".part")]
                assert not left, f"it left {left}"
            except (AssertionError, OSError) as error:
                fault = error
            os.chdir(README.parent)
        results.append((name, fault, time.monotonic() - start))
    for name, fault, seconds in results:
        print(f"{name:8}{seconds:4.0f} s  {f'FAILED: {fault!r}' if fault else 'passed'}")
    return any(fault for _, fault, _ in results)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
