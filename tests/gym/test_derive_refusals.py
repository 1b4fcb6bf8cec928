"""Where a model could be wrong there is none, and the user's program is left as it was."""

import array
import datetime
import functools
import io
import itertools
import os
import random
import signal
import threading

import numpy as np
import psutil
import pytest

import derived_envs as envs
import written_envs as written
from cases import make
from sarl.gym.derive.derive import CannotDerive, derive
from sarl.support.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::sarl.support.errors.Notice")

COUNT, BYTES = itertools.count(), array.array("b")


@functools.cache
def tossed_once():
    return random.random() < 0.5


def refusal(env, **options):
    with pytest.raises(CannotDerive) as caught:
        derive(env, **options)
    return str(caught.value)


def test_hidden_lives_are_named_shown_and_mended():
    said = refusal(written.HiddenLives)
    for fact in ("env.lives is 3", "env.lives is 1", "observe=lambda obs, env: (obs, env.lives)"):
        assert fact in said


@pytest.mark.parametrize(
    ("env", "cause"),
    [
        (written.RareBonus, "env.calls.* 100 "),
        (written.FadingReward, "env.steps"),
        (written.Snake, "not Markov"),
        (written.Reseeding, r"seed.*written_envs.py, line"),
        (written.Clocked, "clock"),
        ("sarl/Gridworld-v0", "MDP.from_env"),
        (envs.Limited(lambda env: int(env.count / 7) == 10**6), "env.count"),
        (envs.Deck, "env.deck"),
        (envs.OnceEver, "FOUND"),
        (envs.Limited(lambda env: env.count >= 20, penalty=1), "env.count"),
        (envs.Limited(lambda env: env.count >= 10**6 and env.x == 1), "env.count"),
        (envs.Limited(lambda env: env.count >= 20 + env.x), "env.count"),
        (envs.Limited(lambda _: datetime.datetime.now().year < 2000), "the clock"),
        (envs.Limited(lambda _: os.urandom(9) == bytes(9)), "entropy"),
        (envs.Limited(lambda _: next(COUNT) == 10**9), "position is hidden"),
        (envs.Limited(lambda _: bool(BYTES.append(0))), "cannot be copied"),
        (envs.Limited(lambda _: tossed_once()), "a cache"),
        (envs.Limited(lambda _: random.random() < 1e-9 and 1 / 0), "ZeroDivisionError"),
    ],
)
def test_the_cause_is_given(env, cause):
    with pytest.raises(CannotDerive, match=cause):
        derive(env)


class Note:
    def write(self, text):
        self.text = text


class Broken(written.Corridor):
    """One step in a million breaks it, and only ``is_broken`` can tell."""

    def __init__(self, is_broken):
        self.is_broken = is_broken

    def reset(self):
        self.note, self.working = Note(), 1
        return super().reset()

    def step(self, action):
        cost, self.note.text = self.is_broken(self), ""
        if random.random() < 1e-6:
            self.working = 0
        x, reward, done = super().step(action)
        return x, reward - cost, done


def by_a_method_named_write(env):
    env.note.write(str(env.working))
    return env.note.text == "0"


def by_a_call_within_print(env):
    print(env.note.write(f"{env.working}"))
    return env.note.text == "0"


def by_printing_to_a_buffer(env):
    buffer = io.StringIO()
    print(env.working, file=buffer)
    return "0" in buffer.getvalue()


def by_an_error(env):
    try:
        1 / env.working
    except ZeroDivisionError:
        return True
    return False


def by_numpys_not(env):
    return bool(~(env.working > np.int64(0)))


@pytest.mark.parametrize(
    "way",
    [
        by_a_method_named_write,
        by_a_call_within_print,
        by_printing_to_a_buffer,
        by_an_error,
        by_numpys_not,
    ],
)
def test_rare_hidden_state_is_found_however_it_is_read(way):
    assert "env.working is 0" in refusal(Broken(way))


def test_a_variable_that_starts_as_none_is_named():
    class Remembering(written.Corridor):
        def reset(self):
            self.last = None
            return super().reset()

        def step(self, action):
            first, self.last = self.last is None, 3
            x, reward, done = super().step(action)
            return x, reward + first, done

    assert "(obs, env.last)" in refusal(Remembering)


def test_a_variable_that_only_decides_the_legal_actions_is_named():
    class Blocked:
        def reset(self):
            self.blocked = random.randrange(2)
            return 0

        def legal_actions(self):
            return [1 - self.blocked, 2]

        def step(self, action):
            return self.reset(), 0, True

    assert "(obs, env.blocked)" in refusal(Blocked)


def test_a_count_of_episodes_that_reset_reads_is_named():
    class Counting(written.Corridor):
        episode = 0

        def reset(self):
            self.episode += 1
            str(self.episode)
            return super().reset()

    assert "env.episode" in refusal(Counting)


def test_the_fickle_passenger():
    env = make("Taxi", fickle_passenger=True)
    assert "(obs, env.unwrapped.fickle_step)" in refusal(env)


@pytest.mark.parametrize("name", envs.SECRETS)
def test_state_is_found_wherever_it_is_kept(name):
    with pytest.raises(CannotDerive, match=f"not Markov.*({name})"):
        derive(envs.SECRETS[name])


def test_a_class_from_exec_has_its_globals_followed():
    scope = {}
    exec(
        "calls = 0\n"
        "class Rare:\n"
        "    n_actions = 1\n"
        "    def reset(self): return 0\n"
        "    def step(self, action):\n"
        "        global calls\n"
        "        calls += 1\n"
        "        return 0, float(calls == 10**9), False\n",
        scope,
    )
    assert "calls" in refusal(scope["Rare"])


def test_a_start_that_depends_on_the_last_episode():
    class Resuming(written.Corridor):
        x = 0

        def reset(self):
            self.x %= 4
            return self.x

    assert "when env.x is 1" in refusal(Resuming)


def test_real_steps_catch_what_is_kept_in_a_file(tmp_path):
    path = str(tmp_path / "calls")

    class Filed(written.Corridor):
        def step(self, action):
            with open(path, "ab") as file:
                file.write(b".")
                early = file.tell() < 4000
            x, reward, done = super().step(action)
            return x, reward + early, done

    assert "real steps disagree" in refusal(Filed)


def test_budgets():
    assert "max_states" in refusal(envs.Endless, max_states=50)
    assert "cannot derive" in refusal(envs.Endless, max_states=10**9, seconds=0.3)
    with pytest.raises(InputError, match="seconds"):
        derive(envs.Endless, seconds=0)


class Stuck(written.Corridor):
    def step(self, action):
        while True:
            pass


def test_an_endless_loop_and_a_crash_leave_no_process():
    before = psutil.Process().children()
    assert "endless loop" in refusal(Stuck, seconds=0.5)
    assert "died" in refusal(envs.Limited(lambda _: psutil.Process().kill()))
    assert psutil.Process().children() == before


def test_ctrl_c_leaves_no_process():
    before = psutil.Process().children()
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        derive(Stuck)
    assert psutil.Process().children() == before


def test_nothing_of_the_users_changes(tmp_path, capfd):
    env = written.Cluttered(tmp_path / "log")
    env.log.write("mine")
    python, numpy = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    derive(env)
    derive(envs.Bookkeeping())
    env.close()
    assert (env.trail, envs.Bookkeeping.made, hasattr(env, "x")) == ([], 0, False)
    assert (tmp_path / "log").read_text() == "mine"
    assert (random.getstate(), np.random.get_state()[1].tolist()) == (python, numpy)  # noqa: NPY002
    assert not capfd.readouterr().out
