"""Optimisation from noisy values alone, with the gradient taken by finite differences."""

import ctypes
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sarl.core.ledger import Bounds
from sarl.core.schedules.base import ANY_STEP, Stepper
from sarl.core.schedules.fixed import Power
from sarl.core.schedules.parse import ScheduleLike
from sarl.core.stream import Stream, stream_of
from sarl.sa.calibrate import PERTURBATION_POWER, Calibration, scaled
from sarl.sa.loop import (
    CALIBRATED_REMEDY,
    Callback,
    Observers,
    Prepared,
    Stop,
    UserFunction,
    observers_of,
    run_all,
    sampled,
)
from sarl.sa.plan import NoisyFunction, Plan, every_step, plan_of, require_function
from sarl.sa.probing import curvatures_near
from sarl.sa.result import Result, with_facts
from sarl.sa.state import ROUNDED_OFF, SearchState, descend, end_step, tick
from sarl.support import checks
from sarl.support.errors import InputError
from sarl.support.jit import kernel, record

_PERTURBATION = ANY_STEP._replace(role="perturbation")
_STEP_POWER, _STEP_OFFSET = 0.602, 100  # Spall's (1998)
_ROUNDING = 1e-14
_STATE_WORDS, _KEY_WORDS = 10, 8  # SFC64 in 32-bit words: its state, then a buffered draw


@kernel
def _perturbed(search: SearchState, i: int, offset: float) -> float:
    return min(max(search.w[i] + offset, search.cells[i]["low"]), search.cells[i]["high"])


@record
class Differences(NamedTuple):
    """g = (y₊ − y₋)/(x₊ − x₋), with x± = x ± c along each axis in turn, or along all at once.

    c is the schedule ``widths`` times each coordinate's entry of ``scales``.
    With common random numbers, ``noise`` is the state of the user's generator, and is set back to
    the step's ``key`` before each evaluation. Otherwise both are empty.
    """

    sign: float
    simultaneous: bool
    widths: Stepper
    scales: np.ndarray
    offsets: np.ndarray
    noise: np.ndarray
    key: np.ndarray
    stream: Stream

    def ask(self, search: SearchState) -> None:
        turn = search.status[0]["turn"]
        if turn == 0:
            for i in range(len(search.w)):
                c = self.scales[i] * self.widths.value(tick(search, i, 0.0))
                search.cells[i]["perturbation"] = c
                self.offsets[i] = -c if self.simultaneous and self.stream.below(2) else c
            for i in range(min(len(self.key), _KEY_WORDS)):
                self.key[i] = self.stream.below(2**32)
        for i in range(len(self.key)):
            self.noise[i] = self.key[i]
        for i in range(len(search.w)):
            offset = self.offsets[i] if self.simultaneous or i == turn // 2 else 0.0
            search.probe[i] = _perturbed(search, i, -offset if turn % 2 else offset)

    def tell(self, search: SearchState) -> None:
        status, size = search.status[0], len(search.w)
        turn = status["turn"]
        status["turn"] += 1
        if turn % 2 == 0:
            status["held"] = search.seen[0]
            return
        first, last = (0, size) if self.simultaneous else (turn // 2, turn // 2 + 1)
        for i in range(first, last):
            if abs(self.offsets[i]) <= _ROUNDING * abs(search.w[i]):
                status["state"] = ROUNDED_OFF
                return
            span = _perturbed(search, i, self.offsets[i]) - _perturbed(search, i, -self.offsets[i])
            rise = self.sign * (status["held"] - search.seen[0])
            search.cells[i]["g"] = rise / span if span else 0.0
        if last == size:
            for i in range(size):
                descend(search, i, search.cells[i]["g"])
            end_step(search)


def kiefer_wolfowitz(
    objective: NoisyFunction,
    x0: ArrayLike,
    step_size: ScheduleLike | None = None,
    perturbation: ScheduleLike | None = None,
    steps: int = 1000,
    seed: int | None = 0,
    runs: int | None = None,
    maximize: bool = False,
    common_random_numbers: bool = False,
    *,
    bounds: Bounds | None = None,
    burn_in: int = 0,
    checkpoints: int | None = None,
    recalibrate: bool | None = None,
    stop: Stop | None = None,
    callback: Callback | None = None,
) -> Result:
    """Minimise E[objective(x, rng)] by x ← x − α·g, with gᵢ = (y(x + c·eᵢ) − y(x − c·eᵢ))/2c.

    Kiefer and Wolfowitz (1952). A step costs 2d evaluations in d dimensions. It reaches a local
    optimum if the iterates stay bounded, c → 0, Σα = ∞ and Σα²/c² < ∞.

    Args:
        objective: ``objective(x, rng)``, one noisy value y.
        x0: where to start: a number or an array.
        step_size, perturbation: the schedules of α and of c. One left at None is calibrated
            for each coordinate by further evaluations, and is on the result.
        steps: how many updates to make.
        seed: the seed of ``rng``. None draws one.
        runs: repeat the run so many times, with independent noise.
        maximize: seek the greatest value.
        common_random_numbers: have ``rng`` repeat its draws in all evaluations of a step.
        bounds: (low, high). No evaluation falls outside them.
        recalibrate: whether to calibrate again on the way, as is done where no step is given.
        burn_in, checkpoints, stop, callback: as in `robbins_monro`.

    >>> from sarl.sa import kiefer_wolfowitz
    >>> result = kiefer_wolfowitz(lambda x, rng: (x - 3) ** 2 + 0.1 * rng.normal(), 0.0)
    >>> round(result.x, 1)
    3.0
    """
    plan = plan_of(x0, steps, seed, runs, bounds, burn_in, checkpoints)
    return _optimise(
        objective, plan, step_size, perturbation, maximize, common_random_numbers, recalibrate,
        observers_of(stop, callback, plan), simultaneous=False,
    )  # fmt: skip


def spsa(
    objective: NoisyFunction,
    x0: ArrayLike,
    step_size: ScheduleLike | None = None,
    perturbation: ScheduleLike | None = None,
    steps: int = 1000,
    seed: int | None = 0,
    runs: int | None = None,
    maximize: bool = False,
    common_random_numbers: bool = False,
    *,
    bounds: Bounds | None = None,
    burn_in: int = 0,
    checkpoints: int | None = None,
    recalibrate: bool | None = None,
    stop: Stop | None = None,
    callback: Callback | None = None,
) -> Result:
    """Minimise E[objective(x, rng)] by x ← x − α·g, with gᵢ = (y(x + cΔ) − y(x − cΔ))/(2cΔᵢ).

    Spall's (1992) simultaneous perturbation. The Δᵢ are independent ±1, so a step costs two
    evaluations in any dimension. The conditions are those of `kiefer_wolfowitz`.

    Args:
        objective: ``objective(x, rng)``, one noisy value y.
        x0: where to start: a number or an array.
        step_size, perturbation: the schedules of α and of c. One left at None is calibrated.
        maximize, common_random_numbers, bounds, recalibrate: as in `kiefer_wolfowitz`.
        steps, seed, runs, burn_in, checkpoints, stop, callback: as in `robbins_monro`.

    >>> import numpy as np
    >>> from sarl.sa import spsa
    >>> result = spsa(lambda x, rng: 1000 * x @ x + rng.normal(), np.ones(5))
    >>> bool(np.abs(result.x).max() < 0.02), result.steps
    (True, 1000)
    """
    plan = plan_of(x0, steps, seed, runs, bounds, burn_in, checkpoints)
    return _optimise(
        objective, plan, step_size, perturbation, maximize, common_random_numbers, recalibrate,
        observers_of(stop, callback, plan), simultaneous=True,
    )  # fmt: skip


def _optimise(
    objective: NoisyFunction,
    plan: Plan,
    step_size: ScheduleLike | None,
    perturbation: ScheduleLike | None,
    maximize: bool,
    common: bool,
    recalibrate: bool | None,
    observers: Observers,
    simultaneous: bool,
) -> Result:
    require_function("objective", objective, "x, rng")
    sign = -1.0 if checks.flag("maximize", maximize) else 1.0
    common, size = checks.flag("common_random_numbers", common), plan.x0.size
    a = None if step_size is None else every_step(step_size).require(ANY_STEP)
    c = None if perturbation is None else every_step(perturbation).require(_PERTURBATION)
    again = a is None if recalibrate is None else checks.flag("recalibrate", recalibrate)
    if again and a is not None:
        raise InputError("recalibrate chooses the steps, and step_size is given; drop one of them")
    call, shared = UserFunction("objective", objective, ()), Power(p=PERTURBATION_POWER)
    calibration = None
    if a is None or c is None:
        measure = partial(curvatures_near, common=common, escapes=2 if a is None else 0)
        calibration = Calibration(
            "objective", sampled(call, sign), plan, measure,
            power=_STEP_POWER, offset=_STEP_OFFSET, again=again,
        )  # fmt: skip
    widths = (c or shared).stepper((size, 1), _PERTURBATION)
    scales = calibration.widths if calibration and c is None else np.ones(size)

    def prepare(run: int) -> Prepared:
        directions = plan.private_generator(run)
        rng, noise = _rewindable() if common else (plan.generator(run), np.zeros(0, np.uint32))
        memory = (np.zeros(size), noise, np.zeros_like(noise))
        return (
            Differences(sign, simultaneous, widths, scales, *memory, stream_of(directions)),
            rng,
            directions,
        )

    def complete(result: Result) -> Result:
        result = replace(with_facts(result, common=common), perturbation=c)
        if calibration:
            used = c or scaled(shared, calibration.first_run_widths)
            result = replace(result, perturbation=used, calibration=calibration.evaluations)
        return result

    steps = a or calibration
    assert steps is not None
    remedy = "give bounds, smaller steps (step_size=None calibrates them) or a wider perturbation"
    return run_all(
        "SPSA" if simultaneous else "Kiefer–Wolfowitz",
        call,
        plan,
        steps,
        prepare,
        f"{remedy if a else CALIBRATED_REMEDY}, and check maximize=",
        sign=sign,
        fields=("perturbation",),
        observers=observers,
        complete=complete,
    )


def _rewindable() -> tuple[np.random.Generator, np.ndarray]:
    """Return a generator, and its state as an array that compiled code can write."""
    source = np.random.SFC64(0)
    memory = (ctypes.c_uint32 * _STATE_WORDS).from_address(source.ctypes.state_address)
    words = np.ctypeslib.as_array(memory)
    if not np.array_equal(words[:_KEY_WORDS].view(np.uint64), source.state["state"]["state"]):
        raise RuntimeError(f"common random numbers do not work with NumPy {np.__version__}")
    return np.random.Generator(source), words
