"""Robbins and Monro's method: the root of a function that is seen only through noise."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sarl.core.ledger import Bounds
from sarl.core.schedules.fixed import Fixed, PerState
from sarl.core.schedules.parse import ScheduleLike
from sarl.sa.calibrate import Calibration
from sarl.sa.loop import (
    CALIBRATED_REMEDY,
    SMALLER_STEPS,
    Callback,
    Stop,
    UserFunction,
    observers_of,
    run_all,
    sampled,
)
from sarl.sa.plan import NoisyFunction, every_step, like, plan_of, require_function
from sarl.sa.result import Result, with_facts
from sarl.sa.state import SearchState, descend, end_step, probe_iterate
from sarl.support import checks
from sarl.support.errors import InputError
from sarl.support.jit import record

_DIRECTION = "that decreasing= matches the function"
REMEDY = f"{SMALLER_STEPS}, and check {_DIRECTION}"


@record
class Observed(NamedTuple):
    """g = observation − target, or its negative for a decreasing function."""

    sign: float

    def ask(self, search: SearchState) -> None:
        probe_iterate(search)

    def tell(self, search: SearchState) -> None:
        for i in range(len(search.w)):
            descend(search, i, self.sign * (search.seen[i] - search.cells[i]["target"]))
        end_step(search)


def robbins_monro(
    observe: NoisyFunction,
    x0: ArrayLike,
    target: ArrayLike = 0.0,
    step_size: ScheduleLike | None = None,
    steps: int = 1000,
    seed: int | None = 0,
    runs: int | None = None,
    bounds: Bounds | None = None,
    *,
    decreasing: bool = False,
    burn_in: int = 0,
    checkpoints: int | None = None,
    stop: Stop | None = None,
    callback: Callback | None = None,
) -> Result:
    """Solve E[observe(x, rng)] = target by x ← clip(x − α·(observe(x, rng) − target)).

    Robbins and Monro (1951). It converges if Σα = ∞, Σα² < ∞, the noise has mean 0 and bounded
    variance, and the mean response crosses the target once, upwards, and grows at most linearly.

    Args:
        observe: ``observe(x, rng)``, one noisy response in the shape of x. A function made by
            ``numba.njit`` runs in a compiled loop.
        x0: where to start: a number or an array.
        target: the mean response to find.
        step_size: α, as any `sarl.schedule`. A list gives each coordinate its own. With
            None the run measures the function's slope, by further calls, and sets its own steps.
        steps: how many updates to make.
        seed: the seed of ``rng``. None draws one.
        runs: repeat the run so many times, with independent noise.
        bounds: (low, high), each a number, an array or None.
        decreasing: say that the mean response crosses the target downwards.
        burn_in: how many first steps to leave out of the average.
        checkpoints: the most steps of each run that the history keeps, spread on a log scale. By
            default 10,000, and fewer for many runs or coordinates.
        stop: called with the Result so far at each checkpoint; anything true ends the run.
        callback: called at each checkpoint with a dict of run, step, x, average, g, alpha,
            sum_alpha and sum_alpha_sq.

    >>> from sarl.sa import robbins_monro
    >>> result = robbins_monro(lambda x, rng: 2 * x + rng.normal(), 0.0, target=6, steps=10_000)
    >>> round(result.x, 1), result.diverged
    (3.0, False)
    """
    require_function("observe", observe, "x, rng")
    plan = plan_of(x0, steps, seed, runs, bounds, burn_in, checkpoints)
    method = Observed(-1.0 if checks.flag("decreasing", decreasing) else 1.0)
    call, level = UserFunction("observe", observe, plan.x0.shape), like("target", target, plan.x0)
    observers = observers_of(stop, callback, plan)
    return run_all(
        "Robbins–Monro",
        call,
        plan,
        Calibration("observe", sampled(call, method.sign, level), plan)
        if step_size is None
        else every_step(step_size),
        lambda run: (method, plan.generator(run)),
        f"{CALIBRATED_REMEDY}, and {_DIRECTION}" if step_size is None else REMEDY,
        level,
        observers=observers,
        sign=method.sign,
    )


def two_time_scales(
    observe: NoisyFunction,
    x0: ArrayLike,
    slow: ArrayLike,
    step_size: ScheduleLike = "1/n^0.6",
    slow_step: ScheduleLike = "1/n",
    steps: int = 1000,
    seed: int | None = 0,
    runs: int | None = None,
    bounds: Bounds | None = None,
    *,
    target: ArrayLike = 0.0,
    burn_in: int = 0,
    checkpoints: int | None = None,
    stop: Stop | None = None,
    callback: Callback | None = None,
) -> Result:
    """Solve E[observe(x, rng)] = target, with the step β for the ``slow`` coordinates, else α.

    Borkar (1997). Let both steps meet the Robbins–Monro conditions, with β/α → 0, and let x stay
    bounded. If the fast coordinates have one stable root for any fixed slow ones, and the slow ones
    have one when the fast are held there, x tends to it. With one step for all, it may not.

    Args:
        observe: ``observe(x, rng)`` returns a noisy g in the shape of x. One made by ``numba.njit``
            runs in a compiled loop.
        x0: the start, with the fast and the slow coordinates in one array.
        slow: which are slow, as an index of x0: a number, a list of them, or a mask.
        step_size: α.
        slow_step: β.
        steps, seed, runs, bounds, target, burn_in, checkpoints, stop, callback: as in
            `robbins_monro`.

    The mean of some samples is found fast, and its square root slowly:

    >>> from sarl.sa import two_time_scales
    >>> def observe(x, rng):
    ...     return [x[0] - rng.normal(4), x[1] ** 2 - x[0]]
    >>> two_time_scales(observe, [1.0, 1.0], slow=1, steps=20_000).average.round(1).tolist()
    [4.0, 2.0]
    """
    require_function("observe", observe, "x, rng")
    plan = plan_of(x0, steps, seed, runs, bounds, burn_in, checkpoints)
    scales = _one("step_size", step_size), _one("slow_step", slow_step)
    slow_steps = tuple((int(i), scales[1]) for i in _coordinates(slow, plan.x0))

    return run_all(
        "two time scales",
        UserFunction("observe", observe, plan.x0.shape),
        plan,
        PerState(slow_steps, scales[0]),
        lambda run: (Observed(1.0), plan.generator(run)),
        f"{SMALLER_STEPS}, and check which coordinates should be slow",
        like("target", target, plan.x0),
        observers=observers_of(stop, callback, plan),
        complete=lambda result: with_facts(result, scales=scales),
    )


def _one(name: str, form: ScheduleLike) -> Fixed:
    if not isinstance(steps := every_step(form), Fixed):
        raise InputError(f'{name} is {steps}; give one function of the count, such as "1/n^0.6"')
    return steps


def _coordinates(slow: ArrayLike, x0: np.ndarray) -> np.ndarray:
    chosen = np.zeros(x0.shape, np.bool_)
    try:
        chosen[slow] = True  # type: ignore[index]
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f"slow does not index x0 of shape {x0.shape} ({error})") from None
    if chosen.all() or not chosen.any():
        raise InputError(
            f"slow picks {chosen.sum()} of {chosen.size} coordinates; leave some fast and make "
            "some slow, or use robbins_monro"
        )
    return np.flatnonzero(chosen)
