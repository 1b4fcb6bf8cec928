"""The values of one policy after another, by the cheapest method that works on the model."""

from collections.abc import Callable

import numpy as np

from sarl.solvers.exact import linear
from sarl.solvers.exact.equation import EPS, SMALL, Equation
from sarl.solvers.exact.graph import UNSEEN, Components, components

_MOST_WORK = 200_000_000  # multiplications in one compiled call, so that Ctrl-C is heard
_SWEEPS_A_TRIAL = 24  # sweeps must gain a digit in this many, or another method takes over


class Chain:
    """Solves V = r + WV for the policy last loaded.

    Elimination is exact, but fills in on a model that mixes fast. Sweeps are quick on just those
    models. What defeats both, such as a large grid, goes to SciPy. A method that fails is dropped.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation, self.size = equation, len(equation.rest)
        entries = len(equation.weight)
        self.rows = linear.SparseRows(
            offsets=np.empty(self.size + 1, np.int64),
            target=np.empty(entries, np.uint32),
            weight=np.empty(entries),
            leak=np.empty(self.size),
            reward=np.empty(self.size),
        )
        exact_first = self.size <= SMALL or equation.horizon > 1e9
        self.methods = ["quick"] * exact_first + ["sweeps", "elimination", "scipy"]
        # The search's first state is eliminated last, which is where a hub causes no fill.
        hub = np.diff(equation.offsets[equation.first]).argmax()
        self._everywhere = np.append(hub, np.arange(self.size))
        self._components: Components | None = None

    @property
    def exact(self) -> bool:
        """Whether the last values came from elimination, and so are exact to rounding."""
        return self.methods[0] in ("quick", "elimination")

    def load(self, policy: np.ndarray, roots: np.ndarray | None = None) -> None:
        """Take a policy. With roots, only the values that those states depend on are wanted."""
        linear.gather(self.equation, policy, self.rows)
        self._roots, self._components = self._everywhere if roots is None else roots, None

    def components(self) -> Components:
        """Return the components that the policy reaches from the roots."""
        if self._components is None:
            self._components = components(self.rows.offsets, self.rows.target, self._roots)
        return self._components

    def recurrent(self) -> np.ndarray:
        """Return the mask of the states reached that lie in a class which never ends."""
        label, (offsets, target, _, leak, _) = self.components().label, self.rows
        source = np.repeat(label, np.diff(offsets))
        closed = np.ones(self.size + 1, np.bool_)
        closed[source[source != label[target[: offsets[-1]]]]] = False
        closed[label[leak > 0]] = closed[UNSEEN] = False
        return closed[label]

    def values(self, guess: np.ndarray, reduction: float = 0.0) -> np.ndarray:
        """Return V. An iterative method may stop once the guess's residual is reduced this much."""
        while True:
            if self.exact:
                V = self.eliminated(self.methods[0] == "quick")
            else:
                V = self._iterated(guess, reduction)
            if V is not None:
                return V
            del self.methods[0]

    def eliminated(self, quick: bool = False) -> np.ndarray | None:
        """Return V by elimination, 0 where the roots do not lead, or None if it costs too much."""
        size = self.size + int(self.rows.offsets[-1])
        budget = min(200_000 + 30 * size, _MOST_WORK) if quick else _MOST_WORK
        room = 2 * size + (10_000 if quick else 2_000_000)
        V, (order, label) = np.zeros(self.size), self.components()
        scratch = np.empty((2, self.size)), np.empty((3, self.size + 1), np.int64)
        factors = np.empty(room, np.int32), np.empty(room)
        solved = linear.eliminate(self.rows, order, label, V, *scratch, *factors, budget)
        return V if solved else None

    def _iterated(self, V: np.ndarray, reduction: float) -> np.ndarray | None:
        """Correct V from its residual, until it is reduced enough or only rounding is left."""
        correct: Callable[[np.ndarray, float], np.ndarray | None] = self._sweep
        if self.methods[0] == "scipy":
            from sarl.solvers.exact.sparse import corrector

            correct = corrector(self.rows)
        b, before = np.empty(self.size), np.inf
        for _ in range(12):
            self._feedback = np.zeros(self.size)
            linear.residuals(self.rows, V, b, self._feedback)
            if not b.any():
                break
            if (step := correct(b, max(reduction, 1e-10))) is None:
                return None
            V, moved = V + step, np.abs(step).max()
            if reduction > 0 or not 16 * EPS * np.abs(V).max() < moved < before / 2:
                break
            before = moved
        return V

    def _sweep(self, b: np.ndarray, reduction: float) -> np.ndarray | None:
        y, level = np.zeros(self.size), 0.0
        start = mark = np.abs(b).max()
        batch = 3 if self.rows.offsets[-1] < 100_000 else 1  # where a call costs as much as a sweep
        while True:
            for _ in range(_SWEEPS_A_TRIAL // batch):
                level, moved = linear.relax(self.rows, b, self._feedback, y, level, batch)
                if moved <= reduction * start and np.isfinite(level):
                    # A row with no next state is already known, and takes no part in the level.
                    return np.where(self.rows.offsets[1:] > self.rows.offsets[:-1], y + level, b)
            if not (moved < mark / 10 and np.isfinite(level)):
                return None
            mark = moved
