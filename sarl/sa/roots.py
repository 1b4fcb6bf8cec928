"""Robbins and Monro's method: the root of a function that is seen only through noise."""

from typing import NamedTuple

from numpy.typing import ArrayLike

from sarl.core.arguments import Bounds
from sarl.core.schedules.parse import ScheduleLike
from sarl.sa.engine.functions import NoisyFunction
from sarl.sa.engine.loops import UserFunction
from sarl.sa.engine.plan import every_step, like, plan_of, require_function
from sarl.sa.engine.result import Result
from sarl.sa.engine.runs import SMALLER_STEPS, run_all
from sarl.sa.engine.walk import Walk, descend, end_step, probe_iterate
from sarl.sa.engine.watch import Callback, Stop, watch_of
from sarl.support import checks
from sarl.support.jit import record

REMEDY = f"{SMALLER_STEPS}, and check that decreasing= matches the function"


@record
class Observed(NamedTuple):
    """g = observation − target, or its negative for a decreasing function."""

    sign: float

    def ask(self, walk: Walk) -> None:
        probe_iterate(walk)

    def tell(self, walk: Walk) -> None:
        for i in range(len(walk.w)):
            descend(walk, i, self.sign * (walk.seen[i] - walk.cells[i]["target"]))
        end_step(walk)


def robbins_monro(
    observe: NoisyFunction,
    x0: ArrayLike,
    target: ArrayLike = 0.0,
    step_size: ScheduleLike = "1/n",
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
        step_size: α, as any `sarl.schedule`. A list gives each coordinate its own.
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
    plan = plan_of(
        x0, bounds=bounds, steps=steps, seed=seed, runs=runs, burn_in=burn_in,
        checkpoints=checkpoints,
    )  # fmt: skip
    method = Observed(-1.0 if checks.flag("decreasing", decreasing) else 1.0)
    return run_all(
        "Robbins–Monro",
        UserFunction("observe", observe, plan.x0.shape),
        plan,
        every_step(step_size),
        lambda run: (method, plan.generator(run)),
        REMEDY,
        like("target", target, plan.x0),
        watch=watch_of(stop, callback, plan),
        sign=method.sign,
    )
