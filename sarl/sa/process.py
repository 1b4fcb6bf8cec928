"""Dvoretzky's process, Δ ← (1 − α)Δ + βη, the form in which TD and Q-learning are proved."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sarl.core.ledger import Index
from sarl.core.schedules.base import ANY_STEP, Stepper
from sarl.core.schedules.parse import ScheduleLike, schedule
from sarl.sa.loop import Callback, Stop, UserFunction, observation, observers_of, run_all
from sarl.sa.plan import Plan, Point, plan_of, require_function, steppers
from sarl.sa.result import MethodFacts, Result
from sarl.sa.state import SearchState, end_step, move, probe_iterate, tick
from sarl.support.errors import InputError
from sarl.support.jit import is_jitted, record

_GIVEN = np.dtype([("moves", "?"), ("alpha", "f8"), ("beta", "f8")])
_ALL_BY_SCHEDULE = (True, math.nan, math.nan)
_TALLY = np.dtype([("moves", "i8"), ("beta_above", "i8"), ("eta_ratio", "f8")])


class Move(NamedTuple):
    """One step of a Dvoretzky process. Each part is a number, or has the shape of Δ[cells].

    Args:
        eta: η.
        cells: a NumPy index of the elements that move. By default all do.
        alpha, beta: replace the schedules' α and β. An element with both at 0 does not move.
        mean: E[η | past], if you know it. It is used only to check that η contracts.
    """

    eta: ArrayLike
    cells: Index = ...
    alpha: ArrayLike | None = None
    beta: ArrayLike | None = None
    mean: ArrayLike | None = None


ProcessFunction = (
    Callable[[float, int, np.random.Generator], ArrayLike | Move]
    | Callable[[np.ndarray, int, np.random.Generator], ArrayLike | Move]
)


@record
class Process(NamedTuple):
    """g = Δ and u = βη. In ``given``, NaN leaves a step to its schedule."""

    given: np.ndarray
    betas: Stepper
    has_betas: bool
    tally: np.ndarray

    def ask(self, search: SearchState) -> None:
        probe_iterate(search)

    def tell(self, search: SearchState) -> None:
        tally, norm = self.tally[0], 0.0
        for i in range(len(search.w)):
            norm = max(norm, abs(search.w[i]))
        for i in range(len(search.w)):
            cell, given, eta = search.cells[i], self.given[i], search.seen[i]
            alpha = beta = 0.0
            if given["moves"]:
                now = tick(search, i, search.w[i] - eta)
                alpha, beta = given["alpha"], given["beta"]
                if math.isnan(alpha):
                    alpha = search.stepper.value(now)
                if math.isnan(beta):
                    beta = self.betas.value(now) if self.has_betas else alpha
            cell["alpha"], cell["beta"] = alpha, beta
            if alpha > 0 or beta > 0:
                move(search, i, alpha, search.w[i], beta * eta)
                cell["sum_beta_sq"] += beta * beta
                tally["moves"] += 1
                tally["beta_above"] += beta > alpha
                tally["eta_ratio"] = max(tally["eta_ratio"], abs(eta) / (1 + norm))
        end_step(search)


@dataclass
class _MoveReader:
    """Stands between the loop and a Python process, and unpacks each Move."""

    process: Callable[..., ArrayLike | Move]
    plan: Plan
    given: np.ndarray
    chose: set[str] = field(default_factory=set)
    """Which parts of a Move the process ever gave."""
    unpacked: bool = False
    """Whether ``given`` holds a Move."""
    means: int = 0
    contraction: float = 0.0
    """The greatest ‖E[η | past]‖∞ / ‖Δ‖∞."""

    def __post_init__(self) -> None:
        self.numbers = np.arange(self.plan.x0.size).reshape(self.plan.x0.shape)

    def __call__(self, delta: Point, k: int, rng: np.random.Generator) -> ArrayLike:
        step = self.process(delta.copy() if isinstance(delta, np.ndarray) else delta, k, rng)
        if isinstance(step, Move):
            self.unpacked = True
            return self._unpack(step, delta, f"at step {k}")
        if self.unpacked:
            self.given[:], self.unpacked = _ALL_BY_SCHEDULE, False
        return step

    def _unpack(self, step: Move, delta: Point, where: str) -> np.ndarray:
        eta = np.zeros(self.numbers.size)
        chosen = self._chosen(step.cells, where)
        self.given[:] = (False, math.nan, math.nan)
        self.given["moves"][chosen] = True
        eta[chosen] = _part("eta", step.eta, chosen, where)
        for name in ("alpha", "beta"):
            if (value := getattr(step, name)) is not None:
                sizes = _part(name, value, chosen, where)
                if not ((sizes >= 0) & (sizes < math.inf)).all():
                    raise InputError(f"{name} is {value} {where}; give finite steps of at least 0")
                self.given[name][chosen] = sizes
                self.chose.add(name)
        if step.mean is not None:
            mean = float(np.abs(_part("mean", step.mean, chosen, where)).max(initial=0))
            if math.isnan(mean):
                raise InputError(f"mean is nan {where}; give E[η | past], or None")
            norm = float(np.abs(delta).max())
            self.contraction = max(self.contraction, mean and (mean / norm if norm else math.inf))
            self.means += 1
        return eta.reshape(self.numbers.shape)

    def _chosen(self, cells: Index, where: str) -> np.ndarray:
        try:
            chosen = np.asarray(self.numbers[cells])
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(f"cells {where} does not index Δ: {error}") from None
        distinct = chosen.size if cells is ... or chosen.size < 2 else len(np.unique(chosen))
        if distinct < chosen.size:
            raise InputError(f"cells names an element twice {where}; give it two steps")
        if distinct < self.numbers.size:
            self.chose.add("cells")
        return chosen


def _part(name: str, value: ArrayLike, chosen: np.ndarray, where: str) -> np.ndarray:
    shape = () if np.isscalar(value) or getattr(value, "shape", None) == () else chosen.shape
    return observation(f"the Move's {name}", value, shape, where)


def dvoretzky(
    process: ProcessFunction,
    x0: ArrayLike,
    step_size: ScheduleLike = "1/n",
    beta: ScheduleLike | None = None,
    steps: int = 1000,
    seed: int | None = 0,
    runs: int | None = None,
    *,
    checkpoints: int | None = None,
    stop: Stop | None = None,
    callback: Callback | None = None,
) -> Result:
    """Follow Δ ← (1 − α)Δ + βη from Δ = x0, where ``process(delta, k, rng)`` gives step k's η.

    Δ → 0 if, at each element, Σα = ∞, Σα² < ∞ and Σβ² < ∞, η has bounded variance, and either E[η |
    past] = 0 (Dvoretzky 1956), or β ≤ α and ‖E[η | past]‖∞ ≤ γ‖Δ‖∞ with γ < 1 (Jaakkola, Jordan and
    Singh 1994). `sarl.diagnose` reports on each. The result's ``x`` is Δ, and its history also has
    ``beta``, ``sum_beta_sq`` and ``delta_max``, which is ‖Δ‖∞.

    Args:
        process: returns η. To move only some elements, or to choose α and β at random or from the
            past, it returns a `Move`.
        x0: the first Δ: a number or an array.
        step_size: the schedule of α, in which n counts an element's own moves and t all steps.
        beta: the schedule of β; by default β equals α.
        steps, seed, runs, checkpoints, stop, callback: as in `robbins_monro`.

    >>> import numpy as np
    >>> from sarl.sa import Move, dvoretzky
    >>> def process(delta, k, rng):
    ...     mean = 0.5 * delta.max()
    ...     return Move(mean + rng.normal(), cells=rng.integers(3), mean=mean)
    >>> result = dvoretzky(process, np.full(3, 5.0), "1/n^0.7", steps=3000)
    >>> bool(np.abs(result.x).max() < 0.3), int(result.cells.visits.sum())
    (True, 3000)
    """
    require_function("process", process, "delta, k, rng")
    plan = plan_of(x0, steps, seed, runs, checkpoints=checkpoints)
    alphas = schedule(step_size)
    betas = None if beta is None else schedule(beta).require(ANY_STEP._replace(role="beta"))
    beta_stepper = steppers(betas or schedule(1.0), plan.x0.size)()
    given = np.array([_ALL_BY_SCHEDULE] * plan.x0.size, _GIVEN)
    method = Process(given, beta_stepper, betas is not None, np.zeros(1, _TALLY))
    reader = _MoveReader(process, plan, given)
    direct = is_jitted(process) and not isinstance(
        reader.process(plan.point(plan.x0.ravel()), 1, plan.private_generator(0, 3)), Move
    )

    def complete(result: Result) -> Result:
        a, b = alphas, betas
        if "cells" not in reader.chose:
            a, b = alphas.counting("n"), betas and betas.counting("n")
        moves, beta_above, eta_ratio = method.tally[0].item()
        facts = MethodFacts(
            chose=frozenset(reader.chose),
            moves=moves,
            beta_above=beta_above,
            eta_ratio=eta_ratio,
            means=reader.means,
            contraction=reader.contraction,
        )
        norms = [np.abs(log["x"]).max(axis=1) for log in result.recording.logs]
        recording = replace(result.recording, columns={"delta_max": norms}, facts=facts)
        return replace(result, step_size=a, beta=b, recording=recording)

    return run_all(
        "Dvoretzky process",
        UserFunction("process", process if direct else reader, plan.x0.shape, counted=True),
        plan,
        alphas,
        lambda run: (method, plan.generator(run)),
        "keep α at most 1 and β at most α, and check that the mean of η is a contraction",
        observers=observers_of(stop, callback, plan),
        complete=complete,
        fields=("beta", "sum_beta_sq"),
    )
