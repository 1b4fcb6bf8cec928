"""The code that runs is the code as it is now, and what it draws follows the seed."""

import os
import random
import subprocess
import sys
import types

import numpy as np
import pytest

import sarl
from cases import assert_same
from sarl.extend import kernel, q_learning_target

LAKE = "FrozenLake-v1"
EXPLORER = """
from typing import NamedTuple
import sarl
from sarl.extend import Explorer, kernel, record

@kernel
def favourite():
    return {}

@record
class Chooser(NamedTuple):
    unused: int
    def choose(self, agent, state):
        return favourite()
    def notice(self, agent, step):
        pass

class Always(Explorer):
    def chooser(self, task):
        return Chooser(0)

def taken():
    cells = sarl.train("FrozenLake-v1", sarl.QLearning(explore=Always()), 50, engine="live").cells
    return sorted(set(cells["action"][cells["visits"] > 0]))
"""


def module_of(name, text):
    module = types.ModuleType(name)
    exec(text, vars(module))
    return module


def python(text, folder, **variables):
    (folder / "program.py").write_text(text)
    done = subprocess.run(
        [sys.executable, "program.py"],
        cwd=folder,
        capture_output=True,
        text=True,
        env=os.environ | variables,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_an_edited_file_runs_its_new_code(tmp_path):
    printed = [python(EXPLORER.format(a) + "print(taken())", tmp_path) for a in (1, 2)]
    assert printed == ["[1]", "[2]"]


def test_records_of_one_name_and_a_helper_defined_again():
    first, second = (module_of(f"module_{a}", EXPLORER.format(a)) for a in (1, 2))
    assert (first.taken(), second.taken(), first.taken()) == ([1], [2], [1])
    exec("@kernel\ndef favourite():\n    return 3", vars(first))
    assert first.taken() == [3]
    exec("@kernel\ndef favourite():\n    return 4", vars(first))
    with pytest.raises(sarl.InputError, match="does not offer"):
        first.taken()


def test_a_kernel_in_another_module_and_a_global_that_change():
    helpers = module_of("helpers", "from sarl.extend import kernel\nPAY = 1.0")
    exec("@kernel\ndef pay():\n    return PAY", vars(helpers))
    learner = sarl.CustomControl(lambda Q, step, gamma: helpers.pay(), step_size=1)
    for helpers.PAY in (1.0, 2.0):
        run = sarl.train(LAKE, learner, 10)
        assert (run.engine, run.Q.max()) == ("compiled", helpers.PAY)


def test_without_compiling_both_engines_give_the_same_table(tmp_path):
    program = """
import sarl
def target(Q, step, gamma):
    return step.reward + (not step.terminated) * gamma * Q[step.next_state].max()
for learner in (sarl.QLearning(initial=1), sarl.CustomControl(target, initial=1)):
    for engine in ("live", "compiled"):
        print(sarl.train("FrozenLake-v1", learner, 500, engine=engine).Q.tolist())
"""
    table = str(sarl.train(LAKE, sarl.QLearning(initial=1), 500).Q.tolist())
    assert python(program, tmp_path, NUMBA_DISABLE_JIT="1").splitlines() == [table] * 4


def test_a_rule_that_makes_arrays_compiles_and_one_that_cannot_runs_in_python():
    @kernel
    def with_arrays(agent, memory, step):
        agent.move_towards(
            step.state, step.action, q_learning_target(agent.Q + 0.0, step, agent.gamma)
        )

    @kernel
    def with_objects(agent, memory, step):
        target = types.SimpleNamespace(value=q_learning_target(agent.Q, step, agent.gamma))
        agent.move_towards(step.state, step.action, target.value)

    given = {"initial": 1, "step_size": 0.5, "explore": sarl.EpsilonGreedy()}

    def trained(rule, **options):
        learner = type("Own", (sarl.QLearning,), {"rule": rule})(**given)
        return sarl.train(LAKE, learner, 500, **options)

    expected = sarl.train(LAKE, sarl.QLearning(**given), 500)
    assert trained(with_arrays).engine == "compiled"
    assert_same(trained(with_arrays), expected)
    with pytest.warns(sarl.Notice, match=r"cannot compile Own.*test_own_code.py, line.*in Python"):
        run = trained(with_objects)
    assert run.engine == "live"
    assert_same(run, expected)
    with pytest.raises(sarl.InputError, match="cannot compile Own"):
        trained(with_objects, engine="compiled")


def noisy(Q, step, gamma):
    return np.random.normal() + random.random()  # noqa: NPY002


def noisy_in_python(Q, step, gamma):
    return types.SimpleNamespace(value=noisy(Q, step, gamma)).value


@pytest.mark.filterwarnings("ignore::sarl.Notice")
@pytest.mark.parametrize("target", [noisy, noisy_in_python])
def test_a_target_that_draws_follows_the_seed(target, tmp_path):
    learner, before = sarl.CustomControl(target, step_size="1/n"), random.getstate()
    run = sarl.train(LAKE, learner, 3000, seed=1)
    assert random.getstate() == before
    assert_same(run, sarl.train(LAKE, learner, 3000, seed=1, engine="live"))
    assert not np.array_equal(run.Q, sarl.train(LAKE, learner, 3000, seed=2).Q)
    sarl.train(LAKE, learner, 1001, seed=1).save(tmp_path / "part.sarl")
    assert_same(run, sarl.resume(tmp_path / "part.sarl", 1999, learner=learner))
    # Each value is a mean of draws with mean ½ and variance 13/12.
    cells = run.cells
    assert abs((cells["value"] * cells["visits"]).sum() / 3000 - 0.5) < 4 * (13 / 12 / 3000) ** 0.5


class Remembering:
    calls = 0

    def __call__(self, Q, step, gamma):
        self.calls += 1
        return step.reward


@pytest.mark.filterwarnings("ignore::sarl.Notice")
def test_a_diagnosis_leaves_a_targets_memory_alone():
    seen, counts, total, own = [], np.zeros(1), 0, Remembering()

    def with_list(Q, step, gamma):
        seen.append(step)
        return step.reward

    def with_array(Q, step, gamma):
        counts[0] += 1
        return step.reward

    def with_number(Q, step, gamma):
        nonlocal total
        total += 1
        return step.reward

    for target in (with_list, with_array, with_number, own):
        diagnosis = sarl.diagnose(sarl.train(LAKE, sarl.CustomControl(target), 100))
        assert any("may have memory" in line for line in diagnosis.left_out)
    assert (len(seen), counts[0], total, own.calls) == (100, 100, 100, 100)
