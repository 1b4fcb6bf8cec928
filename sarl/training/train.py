"""Training, from the start or from where a run stopped."""

import os
import platform
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from weakref import WeakKeyDictionary

from numpy.typing import ArrayLike

from sarl.extend.parts import Absent, Learner
from sarl.gym.adapt.adapt import adapt
from sarl.mdp.comparing import same_law, same_model
from sarl.mdp.matching import renumbered
from sarl.mdp.model import MDP
from sarl.support.digest import code_digest, fingerprint
from sarl.support.errors import InputError, InputTypeError, notify
from sarl.support.progress import unless_terminated
from sarl.training.checkpoints import Callback, Metrics, Monitor
from sarl.training.choice import still_follows_model
from sarl.training.data import RunData
from sarl.training.fitting import default_learner, fitted
from sarl.training.live import OtherDialect
from sarl.training.loop import Budget, drive, start
from sarl.training.options import MAX_ROWS, Options, spaced
from sarl.training.problem import Problem, limited, problem_like, problem_of
from sarl.training.run import Run, data_of, load
from sarl.training.session import Session
from sarl.training.storage import migrations
from sarl.training.storage.stand_ins import StandIn

_ANEW = "train anew, with initial=run (--initial @RUN) to keep what was learnt"
_checked: WeakKeyDictionary[MDP, str] = WeakKeyDictionary()
"""For a derived model, the fingerprint of the environment that was last found to have it."""


def train(
    env: object,
    learner: Learner | None = None,
    steps: int | None = None,
    *,
    episodes: int | None = None,
    seed: int | None = 0,
    engine: str = "auto",
    sampling: str = "trajectory",
    model: MDP | str | None = None,
    action_masks: bool | None = None,
    time_limit: int | None = None,
    levels: ArrayLike | None = None,
    info: Sequence[str] = (),
    checkpoints: int | Sequence[int] | None = None,
    max_rows: int = MAX_ROWS,
    count_transitions: bool = False,
    stop: Callable[[Run], object] | None = None,
    progress: bool = False,
    save_to: str | os.PathLike[str] | None = None,
    save_every: float = 60.0,
    overwrite: bool = False,
    evaluate: int | None = None,
    callback: Callback | None = None,
    metrics: Metrics | None = None,
) -> Run:
    """Train a learner, and return the Run.

    Args:
        env: an id, a Gymnasium Env, an MDP, a log of transitions, or the path of a model or log.
            Or your own environment, as an object, a class or "my_env.py"; see `sarl.adapt`.
        learner: the rule and its settings, such as ``sarl.SARSA(gamma=0.9)``. By default
            ``QLearning()``, or for continuous observations ``SARSALambda(lam=0.9)`` on `Tiles`.
        steps, episodes: the budget; with both, whichever ends first; with neither, 10⁶ steps.
            With ``episodes`` alone, an episode of 10⁶ steps ends the run.
        seed: the environment gets it once, and the agent a stream derived from it. None draws one.
        engine: "compiled" samples the model, "live" calls ``env.step``, and "auto" compiles where
            the two are known to agree. For one seed they give the same tables, bit for bit.
        sampling: "trajectory"; "exploring-starts", which begins each episode in a random cell; or
            "synchronous", which updates every cell once a sweep and counts sweeps as episodes.
        model: "derive", to have `sarl.derive` find the exact model and train on that, compiled.
            Or a model that you vouch for; a live run withdraws it if what it sees disagrees.
        action_masks: masks are obeyed, in the choice and in the target, unless this is False.
            Taxi's marks the useful actions, not the legal ones, so it is obeyed only with True.
        time_limit: cut each episode after this many steps, unless the environment does so sooner.
        levels: how many evenly spaced values a continuous action is cut into, by default 3; or a
            number for each dimension; or the actions themselves, as in ``[[-2], [0], [2]]``.
        info: keys of each episode's last info, to log in ``run.episodes``. The run is then live.
        checkpoints: by default ten to a decade of steps. Or how many, or a list of them, in steps
            (in episodes, if that is the only budget). The last step is always one.
        max_rows: past this, ``episodes`` and ``cell_history`` are thinned, with a notice.
        count_transitions: keep the counts that `sarl.intervals` needs. Live runs, and those with
            ``average=True``, always do.
        stop: called with the Run at each checkpoint; anything true ends it. See `sarl.Tolerance`.
        progress: show a bar on standard error.
        save_to, save_every: save the run to this file every so many seconds, and at the end.
        overwrite: let that replace whatever is there; see `Run.save`.
        evaluate: with no model to give ``history["greedy_return"]``, play so many episodes at each
            checkpoint, on a copy of the environment.
        callback: called at each checkpoint with its row of the history, as a dict.
        metrics: more columns for the history, as ``{"name": function}``. Each function gets a copy
            of the table, Q or V, and returns a number. One with a second parameter, ``memory``,
            also gets what `Run.memory` would give at that step.

    Ctrl-C ends the run early and returns it, with a notice. SIGTERM ends it the same way, and then
    raises SystemExit(143). Any exception on the way carries the Run so far as ``.run``.

    >>> import sarl
    >>> run = sarl.train("FrozenLake-v1", sarl.QLearning(gamma=0.99), steps=1_000_000, seed=0)
    >>> run.engine, bool(run.history["delta_max"].iloc[-1] < 0.1)
    ('compiled', True)
    """
    monitor = Monitor(evaluate, callback, metrics)
    budget = Budget(
        steps, episodes, stop, progress, save_to, save_every, monitor, overwrite=overwrite
    )
    by_episode = budget.steps is None and checkpoints is not None
    options = Options(
        seed,  # type: ignore[arg-type]
        engine,
        sampling,
        spaced(checkpoints, budget.steps or budget.episodes or 1),  # type: ignore[arg-type]
        "episode" if by_episode else "step",
        max_rows,
        count_transitions,
        info,  # type: ignore[arg-type]
    )
    problem = limited(problem_of(env, model, action_masks, budget.progress, levels), time_limit)
    learner = default_learner(problem) if learner is None else learner
    try:
        return unless_terminated(Run(drive(start(problem, learner, options), budget)))
    except OtherDialect:
        problem = limited(problem_of(adapt(problem.env), model, action_masks), time_limit)
    return unless_terminated(Run(drive(start(problem, learner, options), budget)))


def resume(
    run: Run | str | os.PathLike[str],
    steps: int | None = None,
    *,
    episodes: int | None = None,
    env: object = None,
    learner: Learner | None = None,
    stop: Callable[[Run], object] | None = None,
    progress: bool = False,
    save_to: str | os.PathLike[str] | None = None,
    save_every: float = 60.0,
    overwrite: bool = False,
    evaluate: int | None = None,
    callback: Callback | None = None,
    metrics: Metrics | None = None,
) -> Run:
    """Train a run, or a saved one, for that many more steps or episodes, and return a new Run.

    Where the environment follows its model, this equals one unbroken run, even in mid-episode.
    Elsewhere a new episode starts, with a notice.

    Args:
        run: a Run, or the path of a saved one.
        steps, episodes: how much more to train.
        env: your own environment again, since a file holds no code. If the run has a model of it,
            that is read or derived again, and must be the same.
        learner: likewise a learner with your own rule or schedule, which must not have changed.
        stop, progress, save_to, save_every, overwrite, evaluate, callback, metrics: as in `train`.

    >>> import sarl
    >>> first = sarl.train("FrozenLake-v1", steps=600)
    >>> bool((sarl.resume(first, steps=400).Q == sarl.train("FrozenLake-v1", steps=1000).Q).all())
    True
    """
    monitor = Monitor(evaluate, callback, metrics)
    budget = Budget(
        steps, episodes, stop, progress, save_to, save_every, monitor, overwrite=overwrite
    )
    run = load(run) if isinstance(run, str | os.PathLike) else run
    if not isinstance(run, Run):
        raise InputTypeError(f"cannot resume {type(run).__name__}; give a Run, or a saved one")
    if run.stop_reason == "diverged":
        raise InputError("the run blew up, so it cannot go on; train again with smaller steps")
    saved = data_of(run)
    problem = saved.problem if env is None else _same_problem(saved.problem, env)
    problem.check_not_stale()
    if problem.derived and problem.env is not None:
        problem = _with_model_checked(problem)
    if learner is not None:
        learner = _same_learner(saved, learner, problem)
    # The two engines give one table, so a simulator that no longer compiles can go on live.
    simulated = saved.options.engine == "compiled" and problem.model is None
    options = replace(saved.options, engine="auto") if simulated else saved.options
    session = Session(problem, learner or saved.learner, options)
    session.restore(saved)
    if (
        session.options.engine == "compiled"
        and problem.follows_model
        and not still_follows_model(problem, False)
    ):
        raise InputError(f"{problem.name} has been changed since the run; {_ANEW}")
    return unless_terminated(Run(drive(session, budget, earlier=saved)))


def _same_problem(saved: Problem, env: object) -> Problem:
    if saved.derived:
        given = problem_like(saved, env)
        return replace(saved, env=given.env, actions=given.actions, action_class=None)
    vouched = None if saved.follows_model else saved.model
    restricted = saved.model is not None and not saved.model.available.all()
    given = problem_like(
        saved,
        env,
        vouched,
        (saved.follows_model and restricted and saved.log is None) or saved.masks,
    )
    if saved.model is None:
        before, now = saved.source_files or {}, given.source_files or {}
        if edited := [file for file in before if now.get(file, before[file]) != before[file]]:
            notify(
                f"{', '.join(edited)} changed since the run, whose table still holds what it "
                f"learnt before; if {given.name} now behaves otherwise, train a new run"
            )
        kept = {"states": saved.states, "reason": saved.reason, "masks": saved.masks}
        return replace(given, model=None, follows_model=False, players=saved.players, **kept)  # type: ignore[arg-type]
    if given.model is None or not same_model(given.model, saved.model):
        raise InputError(f"{given.name} does not have the run's model; pass the run's own, or none")
    return given


def _with_model_checked(problem: Problem) -> Problem:
    """Derive the model again, and refuse an environment that no longer has the run's."""
    assert problem.model is not None
    state = None
    with suppress(Exception):  # a user's object may raise anything when asked for its state
        state = fingerprint(problem.env)
    if state is not None and _checked.get(problem.model) == state:
        return problem
    now = limited(problem_of(problem.env, "derive", problem.masks), problem.time_limit)
    assert now.model is not None
    with suppress(ValueError):  # a state or an action that the run never had
        if same_law(renumbered(now.model, problem.states, problem.actions), problem.model):
            _checked[problem.model] = state or ""
            return replace(problem, source_files=now.source_files)
    raise InputError(f"{problem.name} no longer has the model that the run trained on; {_ANEW}")


def _same_learner(run: RunData, given: object, problem: Problem) -> Learner:
    """Return the learner with the run's own settings for those left out, or refuse another."""
    if not isinstance(given, Learner):
        raise InputTypeError(
            f"the learner is {given!r}; give the one that the run was trained with"
        )
    saved = run.learner
    # A file holds none of the user's code, so that has to be given.
    plain = {n: v for n, v in saved.arguments().items() if not isinstance(v, Absent | StandIn)}
    before, learner = saved.describe(), fitted(given.with_defaults(**plain), problem)
    now = migrations.described_like(before, learner, run.format_version)
    if changed := [name for name in {**before, **now} if before.get(name) != now.get(name)]:
        raise InputError(
            f"the learner differs from the run's in {', '.join(changed)}; pass {saved!r}, or "
            f"{_ANEW}"
        )
    # Digests are of bytecode. A run that failed may well go on with its fault mended.
    same_python = run.versions["python"].split(".")[:2] == [*platform.python_version_tuple()[:2]]
    if same_python and run.stop_reason != "failed" and run.code not in (None, code_digest(learner)):
        raise InputError(f"your code in {given.name} has been edited since the run; {_ANEW}")
    return learner
