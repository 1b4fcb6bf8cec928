"""What the linearisation at a root predicts: stability, variance, and the best step size.

Throughout, J is the Jacobian at the root of the mean of g (h′ in one dimension, the Hessian for a
gradient), and Γ is the covariance of g there (σ² in one dimension).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sarl.core.schedules.base import ANY_STEP
from sarl.core.schedules.fixed import PerState
from sarl.core.schedules.parse import ScheduleLike
from sarl.sa.loop import observation
from sarl.sa.plan import PointFunction, every_step, require_function
from sarl.support import checks
from sarl.support.errors import InputError


class Stability(NamedTuple):
    """The linearisation of θ̇ = −h(θ) at a point."""

    jacobian: np.ndarray
    eigenvalues: np.ndarray
    stable: bool | None
    """Whether every eigenvalue has a positive real part. None if the least is 0 to rounding."""
    critical_gain: float
    """Steps a/n give the full rate only for a above this: 1/(2·the least real part)."""


def stability(mean: PointFunction | ArrayLike, x: ArrayLike | None = None) -> Stability:
    """Judge a root by its Jacobian: of ``mean(x)`` by central differences, or given as a matrix.

    The root attracts nearby iterates if every eigenvalue has a positive real part, and repels them
    if one has a negative one.

    Args:
        mean: the mean of g as a function of x, or its Jacobian. Negate a decreasing function.
        x: the root, where ``mean`` is a function.

    >>> from sarl.sa import stability
    >>> found = stability(lambda w: w**3 - 5, 5 ** (1 / 3))
    >>> found.stable, round(found.critical_gain, 3)
    (True, 0.057)
    """
    doubt = 0.0
    if callable(mean):
        require_function("mean", mean, "x")
        if x is None:
            raise InputError("stability of a function needs the point; give x, the root")
        point = checks.floats("x", x)
        jacobian = _differences(mean, point, 1e-5)
        doubt = np.abs(jacobian - _differences(mean, point, 2e-5)).max()
    else:
        jacobian = _square("the Jacobian", mean)
    eigenvalues = np.sort_complex(np.linalg.eigvals(jacobian))
    least = float(eigenvalues[0].real)
    stable = None if abs(least) <= doubt + 1e-12 * np.abs(jacobian).max() else least > 0
    shown = eigenvalues if eigenvalues.imag.any() else eigenvalues.real
    return Stability(jacobian, shown, stable, 1 / (2 * least) if stable else math.inf)


def asymptotic_variance(
    jacobian: ArrayLike, noise: ArrayLike, step_size: ScheduleLike = "1/n", average: bool = False
) -> float | np.ndarray:
    """Return the limit of n^p·Var(x) for steps a/n^p, or of n·Var(average) if ``average``.

    It solves BΣ + ΣBᵀ = aΓa, with B = aJ − ½ for p = 1 and B = aJ for p < 1. In one dimension
    that is a²σ²/(2ah′ − 1) or aσ²/(2h′). It is infinite if p = 1 and a is too small. A
    constant step has p = 0, and the result holds as that step tends to 0. The average has J⁻¹ΓJ⁻ᵀ
    for ½ < p < 1 (Polyak and Juditsky 1992), and more for p = 1.

    Args:
        jacobian: J, the slope h′ of the mean of g at the root: a number or a matrix.
        noise: Γ, the covariance of g there, or a variance that all coordinates share.
        step_size: a schedule that ends as a/n^p.
        average: give the variance of the iterates' average, in place of the last one's.

    >>> from sarl.sa import asymptotic_variance
    >>> asymptotic_variance(2.0, 9.0, "1/n"), asymptotic_variance(2.0, 9.0, "1/n^0.7", True)
    (3.0, 2.25)
    """
    from scipy.linalg import solve_continuous_lyapunov

    slope, covariance = _linearisation(jacobian, noise)
    constants, power = _tail(step_size, size := len(slope))
    drift, push = constants[:, None] * slope, constants[:, None] * covariance * constants
    if not stability(drift).stable:
        raise InputError("these step sizes make the root unstable; give all coordinates the same")
    if checks.flag("average", average) and power <= 0.5:
        raise InputError(f"the average's limit needs steps n^−p with p > ½, and p is {power:g}")
    if average and power < 1:
        inverse = np.linalg.inv(slope)
        variance = inverse @ covariance @ inverse.T
    elif power == 1 and not stability(drift - np.eye(size) / 2).stable:
        variance = np.full_like(slope, math.inf)
    else:
        if average:
            # The average is itself an iterate with steps 1/n, so the pair obeys one equation.
            one, zero = np.eye(size), np.zeros_like(slope)
            drift = np.block([[drift, zero], [-one, one]])
            push = np.block([[push, zero], [zero, zero]])
        drift = drift - (power == 1) * np.eye(len(drift)) / 2
        variance = solve_continuous_lyapunov(drift, push)[-size:, -size:]
    return variance if np.ndim(jacobian) else float(variance[0, 0])


def best_gain(jacobian: ArrayLike, noise: ArrayLike = 1.0) -> float:
    """Return the constant a for which steps a/n have the least asymptotic mean squared error.

    It is 1/h′ in one dimension. In more, it minimises the trace of `asymptotic_variance`.

    Args:
        jacobian: J, the slope h′ of the mean of g at the root: a number or a matrix.
        noise: Γ, the covariance of g there, or a variance that all coordinates share.

    >>> from sarl.sa import best_gain
    >>> best_gain(4.0)
    0.25
    """
    from scipy.optimize import minimize_scalar

    slope, covariance = _linearisation(jacobian, noise)
    if len(slope) == 1:
        return float(1 / slope[0, 0])
    critical = stability(slope).critical_gain

    def error(excess: float) -> float:
        a = critical * (1 + math.exp(excess))
        return float(np.trace(asymptotic_variance(a * slope, a**2 * covariance)))

    return critical * (1 + math.exp(minimize_scalar(error, bounds=(-12, 12)).x))


def averaging_gain(
    jacobian: ArrayLike, noise: ArrayLike, step_size: ScheduleLike = "1/n^0.7", steps: int = 1000
) -> float:
    """Return the last iterate's asymptotic mean squared error over the average's, after ``steps``.

    In one dimension it is ah′·n^(1−p)/2 for p < 1, which grows without end. For steps a/n it is
    ah′/2, so at the best a the average is twice as bad as the last iterate.

    Args:
        jacobian: J, the slope h′ of the mean of g at the root: a number or a matrix.
        noise: Γ, the covariance of g there, or a variance that all coordinates share.
        step_size: a schedule that ends as a/n^p.
        steps: n, the length of the run.

    >>> from sarl.sa import averaging_gain
    >>> round(averaging_gain(1.0, 1.0, "1/n"), 6)
    0.5
    """
    last, average = (
        float(np.trace(np.atleast_2d(asymptotic_variance(jacobian, noise, step_size, averaged))))
        for averaged in (False, True)
    )
    if not 0 < average < math.inf:
        raise InputError(
            f"the average's asymptotic variance is {average:g}, so there is no ratio; give some "
            "noise, and for steps a/n an a above stability(jacobian).critical_gain"
        )
    power = _tail(step_size, len(np.atleast_2d(jacobian)))[1]
    return last / average * checks.whole("steps", steps) ** (1 - power)


def _differences(mean: Callable[..., ArrayLike], x: np.ndarray, relative: float) -> np.ndarray:
    def at(flat: np.ndarray) -> np.ndarray:
        value = mean(flat.reshape(x.shape) if x.ndim else float(flat[0]))
        return observation("mean", value, x.shape, "near x").ravel()

    offsets = np.diag(relative * np.maximum(np.abs(x.ravel()), 1e-2))
    columns = [(at(x.ravel() + h) - at(x.ravel() - h)) / (2 * h.max()) for h in offsets]
    return _square("the Jacobian of mean", np.transpose(columns))


def _square(name: str, value: ArrayLike) -> np.ndarray:
    matrix = np.atleast_2d(checks.floats(name, value))
    if matrix.shape != (len(matrix),) * 2 or not matrix.size:
        raise InputError(f"{name} has shape {np.shape(value)}; give a number or a square matrix")
    return matrix


def _linearisation(jacobian: ArrayLike, noise: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    slope, covariance = _square("jacobian", jacobian), _square("noise", noise)
    if not (found := stability(slope)).stable:
        raise InputError(
            f"jacobian has the eigenvalue {found.eigenvalues[0]:g}, so the root is not stable; "
            "negate it for a decreasing function or a maximum"
        )
    if covariance.size == 1:
        covariance = covariance[0, 0] * np.eye(len(slope))
    rounding = 1e-10 * np.abs(covariance).max()
    if (
        covariance.shape != slope.shape
        or np.abs(covariance - covariance.T).max() > rounding
        or np.linalg.eigvalsh(covariance)[0] < -rounding
    ):
        raise InputError(f"noise is no covariance of shape {slope.shape}; give one, or a variance")
    return slope, covariance


def _tail(step_size: ScheduleLike, size: int) -> tuple[np.ndarray, float]:
    """Return each coordinate's step-size constant, and the power that they share."""
    steps = every_step(step_size)
    steps.stepper((size, 1), ANY_STEP)
    parts = [steps[i] for i in range(size)] if isinstance(steps, PerState) else [steps] * size
    tails = [part.tail for part in parts if part.tail and part.tail.constant]
    if len(tails) < size or len({tail.power for tail in tails}) > 1 or tails[0].power > 1:
        raise InputError(f'no limit is known for the steps "{steps}"; give a/n^p with one p ≤ 1')
    return np.array([tail.constant for tail in tails]), tails[0].power
