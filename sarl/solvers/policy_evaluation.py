"""The values of a policy, by the cheapest method that works on the model."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sarl.solvers.bellman import EPS, REST, SMALL, Equation, entries, value_at
from sarl.solvers.graph import UNSEEN, Components, components
from sarl.support.jit import lazy_entry

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_MOST_WORK = 200_000_000  # multiplications in one compiled call, so that Ctrl-C works
_SWEEPS_A_DIGIT = 24  # sweeps must win a digit in this many, or another method takes over
_LEAST_LEAK = 1e-150  # a reward that is paid once leaves this share of itself in the gain
_CANCELS = 1e-12  # a mean reward this small beside the mean |reward| is taken for 0


class SparseRows(NamedTuple):
    """One row a state, with self-loops divided out and no zero weights."""

    offsets: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    leak: np.ndarray
    reward: np.ndarray


@lazy_entry(lambda equation, policy, rows: len(policy) + len(equation.weight) // 2)
def _gather(equation: Equation, policy: np.ndarray, rows: SparseRows) -> None:
    """Fill the rows from a policy's choices. A state that only ever stays keeps its reward."""
    count = np.uint64(0)
    rows.offsets[0] = 0
    for state in range(len(policy)):
        choice, begin = policy[state], count
        leak, reward, leaving = 1.0, equation.rest[state], 1.0
        if choice != REST:
            leak, reward = equation.leak[choice], equation.reward[choice]
            leaving = leak
            for i in entries(equation, choice):
                if equation.weight[i] > 0 and equation.target[i] != state:
                    rows.target[count], rows.weight[count] = equation.target[i], equation.weight[i]
                    leaving += equation.weight[i]
                    count += np.uint64(1)
        if leaving == 0:
            leaving = 1.0
        for i in range(begin, count):
            rows.weight[i] /= leaving
        rows.leak[state], rows.reward[state] = leak / leaving, reward / leaving
        rows.offsets[state + 1] = count


def _elimination_turns(rows: SparseRows, size: int, budget: int) -> int:
    """Rows with one successor each cause no fill. Others may fill in until they are dense."""
    count = int(rows.offsets[-1])
    return 4 * size if count <= size else 4 * count + min(size**3 // 30, budget) // 2


@lazy_entry(lambda rows, order, *rest: _elimination_turns(rows, len(order), rest[-1]))
def _eliminate(
    rows: SparseRows,
    order: np.ndarray,
    label: np.ndarray,
    x: np.ndarray,
    floats: np.ndarray,
    integers: np.ndarray,
    column: np.ndarray,
    factor: np.ndarray,
    budget: int,
) -> bool:
    """Solve by Gaussian elimination, a component at a time. Give up past the budget of work.

    Each pivot is the sum of what leaves its row (Grassmann, Taksar and Heyman, 1985). Nothing is
    subtracted, so no accuracy is lost however slowly the chain mixes.
    """
    row, leaks = floats[0], floats[1]
    place, ends, listed = integers[0], integers[1], integers[2]
    for p in range(len(order)):
        place[order[p]], listed[p], row[p] = p, -1, 0.0
    for p in range(len(order)):
        state = order[p]
        begin, lowest = label[state], p
        ends[begin] = 0
        count = ends[p]
        value, leak = rows.reward[state], rows.leak[state]
        for i in range(rows.offsets[state], rows.offsets[state + 1]):
            q = place[rows.target[i]]
            if q < begin:
                value += rows.weight[i] * x[rows.target[i]]
                leak += rows.weight[i]
                continue
            row[q] += rows.weight[i]
            lowest = q if q < lowest else lowest
            if q > p and listed[q] != p:
                listed[q], column[count] = p, q
                count += 1
        for q in range(lowest, p):
            share, row[q] = row[q], 0.0
            if share > 0:
                value += share * x[order[q]]
                leak += share * leaks[q]
                budget -= ends[q + 1] - ends[q]
                for i in range(ends[q], ends[q + 1]):
                    row[column[i]] += share * factor[i]
                    if column[i] > p and listed[column[i]] != p:
                        listed[column[i]], column[count] = p, column[i]
                        count += 1
        budget -= p - lowest
        if budget < 0 or count + len(order) > len(column):
            return False
        pivot, row[p], ends[p + 1] = leak, 0.0, count
        for i in range(ends[p], count):
            pivot += row[column[i]]
        for i in range(ends[p], count):
            factor[i], row[column[i]] = row[column[i]] / pivot, 0.0
        x[state], leaks[p] = value / pivot, leak / pivot
        if p + 1 == len(order) or label[order[p + 1]] != begin:
            for q in range(p - 1, begin - 1, -1):
                for i in range(ends[q], ends[q + 1]):
                    x[order[q]] += factor[i] * x[order[column[i]]]
    return True


@lazy_entry(lambda rows, x, *_: 2 * int(rows.offsets[-1]) + len(x))
def _residuals(rows: SparseRows, x: np.ndarray, out: np.ndarray, feedback: np.ndarray) -> None:
    """Write b + Wx − x, and for each state the weight on it from the rows before its own."""
    for state in range(len(x)):
        total = rows.reward[state] - rows.leak[state] * x[state]
        for i in range(np.uint64(rows.offsets[state]), np.uint64(rows.offsets[state + 1])):
            after = rows.target[i]
            total += rows.weight[i] * (value_at(x, rows.target, i) - x[state])
            feedback[after] += rows.weight[i] * (after > state)
        out[state] = total


@lazy_entry(lambda rows, b, *rest: rest[-1] * (int(rows.offsets[-1]) + len(b)))
def _relax(
    rows: SparseRows, b: np.ndarray, feedback: np.ndarray, y: np.ndarray, level: float, sweeps: int
) -> tuple[float, float]:
    """Make Gauss-Seidel sweeps on x = y + level. Return the new level and the last largest move.

    In a chain that mixes fast, the only slow part of the error is a constant. After each sweep the
    level moves so that the residuals sum to 0, which removes it.
    """
    largest = 0.0
    for _ in range(sweeps):
        largest = left = leak = 0.0
        for state in range(len(y)):
            begin, end = np.uint64(rows.offsets[state]), np.uint64(rows.offsets[state + 1])
            value = b[state] - level * rows.leak[state]
            for i in range(begin, end):
                value += rows.weight[i] * value_at(y, rows.target, i)
            move, y[state] = value - y[state], value
            left += feedback[state] * move
            leak += rows.leak[state] if end > begin else feedback[state]
            largest = abs(move) if abs(move) > largest else largest
        level += left / leak if leak > 0 else 0.0
    return level, largest


def _corrector(rows: SparseRows) -> Callable[[np.ndarray, float], np.ndarray | None]:
    """Return a function that solves (I − W)x = b, to a given reduction of the residual."""
    # Few models get this far, and the import costs more than solving a small one.
    from scipy import sparse
    from scipy.sparse import linalg

    size, count = len(rows.leak), rows.offsets[-1]
    entries = (rows.weight[:count], rows.target[:count].astype(np.int32), rows.offsets)
    W = sparse.csr_matrix(entries, shape=(size, size), copy=True)
    W.sum_duplicates()
    matrix = sparse.identity(size, format="csr") - W
    if _is_narrow(W):
        with suppress(RuntimeError, MemoryError):  # singular to rounding, or too large
            factors = linalg.splu(matrix.tocsc(), diag_pivot_thresh=0.0)
            return lambda b, reduction: factors.solve(b)

    def krylov(b: np.ndarray, reduction: float) -> np.ndarray:
        scale = np.abs(b).max()
        with np.errstate(all="ignore"):
            x, failed = linalg.bicgstab(matrix, b / scale, rtol=reduction, maxiter=2_000)
        if failed or not np.isfinite(x).all():
            # Slower, but its residual never grows. The error bound tells if it fell short.
            x, _ = linalg.lgmres(matrix, b / scale, rtol=reduction, maxiter=50, inner_m=20)
        return scale * x

    return krylov


def _is_narrow(W: "csr_matrix") -> bool:
    """Whether the states, hubs aside, can be numbered so that moves are short, as on a grid.

    Then LU factors stay sparse. On a random graph they would fill in to S × S.
    """
    from scipy.sparse import csgraph

    links = (W + W.T).tocsr()
    degree = np.diff(links.indptr)
    plain = np.flatnonzero(degree <= max(30, 10 * np.median(degree)))
    links = links[plain][:, plain]
    rank = np.argsort(csgraph.reverse_cuthill_mckee(links, symmetric_mode=True))
    row, column = links.nonzero()
    width = np.abs(rank[row] - rank[column]).sum() / max(len(row), 1)
    return bool(width <= max(500, 1.5 * np.sqrt(len(degree))))


class PolicyChain:
    """Solves V = r + WV for the policy last loaded.

    Elimination is exact, but fills in on a model that mixes fast. Sweeps are quick on just those
    models. What defeats both, such as a large grid, goes to SciPy. A method that fails is dropped.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation, self.size = equation, len(equation.rest)
        entries = len(equation.weight)
        self.rows = SparseRows(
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
        _gather(self.equation, policy, self.rows)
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
        solved = _eliminate(self.rows, order, label, V, *scratch, *factors, budget)
        return V if solved else None

    def _iterated(self, V: np.ndarray, reduction: float) -> np.ndarray | None:
        """Correct V from its residual, until it is reduced enough or only rounding is left."""
        correct: Callable[[np.ndarray, float], np.ndarray | None] = self._sweep
        if self.methods[0] == "scipy":
            correct = _corrector(self.rows)
        b, before = np.empty(self.size), np.inf
        for _ in range(12):
            self._feedback = np.zeros(self.size)
            _residuals(self.rows, V, b, self._feedback)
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
            for _ in range(_SWEEPS_A_DIGIT // batch):
                level, moved = _relax(self.rows, b, self._feedback, y, level, batch)
                if moved <= reduction * start and np.isfinite(level):
                    # A row with no next state is already known, and takes no part in the level.
                    return np.where(self.rows.offsets[1:] > self.rows.offsets[:-1], y + level, b)
            if not (moved < mark / 10 and np.isfinite(level)):
                return None
            mark = moved


class LongRun:
    """The long-run mean reward of policies: the limit of λV as a leak λ at each step goes to 0.

    That holds with any number of classes and any period. Elimination loses no digits, so it can
    take λ = 1e-150. Where it costs too much λ is 1e-10, and the relative error is about λ times the
    mixing time. ``duration`` is 1 for each choice, or 0 for one that takes no time.
    """

    def __init__(self, equation: Equation, duration: np.ndarray | float = 1.0) -> None:
        self.equation, self.duration = equation, duration
        self._leak_by(_LEAST_LEAK)

    def _leak_by(self, rate: float) -> None:
        leak = self.equation.leak + rate * self.duration
        self.rate, self.V = rate, np.zeros(len(self.equation.rest))
        self.chain = PolicyChain(self.equation._replace(leak=leak, rest=self.V, horizon=1e9))

    def gains(self, policy: np.ndarray, roots: np.ndarray | None = None) -> np.ndarray:
        """Return each state's gain; with roots, only for the states that they lead to."""
        self.chain.load(policy, roots)
        if self.rate == _LEAST_LEAK:
            if (V := self.chain.eliminated()) is not None:
                return self.rate * V
            self._leak_by(1e-10)
            self.chain.load(policy, roots)
        self.chain.load(np.where(self.chain.components().label == UNSEEN, REST, policy), roots)
        self.V = self.chain.values(self.V)
        return self.rate * self.V


def drifts(equation: Equation, policy: np.ndarray, recurrent: np.ndarray) -> np.ndarray:
    """Return the sign of the gain in each recurrent state; 0 where the rewards cancel."""
    policy = np.where(recurrent, policy, REST)
    size = np.abs(equation.reward) + equation.reward_error / _CANCELS
    gain, scale = (
        LongRun(equation._replace(reward=reward)).gains(policy)
        for reward in (equation.reward, size)
    )
    return np.sign(gain) * (np.abs(gain) > _CANCELS * scale)


class Totals:
    """The expected total reward of policies, from a start distribution."""

    def __init__(self, equation: Equation, start: np.ndarray) -> None:
        self.V = np.zeros(len(start))
        self.chain = PolicyChain(equation._replace(rest=self.V))
        self.roots = np.flatnonzero(start)
        self.start = start[self.roots]

    def __call__(self, policy: np.ndarray) -> float:
        chain = self.chain
        chain.load(policy, self.roots)
        if chain.equation.horizon == np.inf:
            recurrent = chain.recurrent()
            if (total := self._endless(policy, recurrent)) != 0:
                return total
            idle = recurrent | (chain.components().label == UNSEEN)
            chain.load(np.where(idle, REST, policy), self.roots)
        # Successive policies are alike, so an iterative method starts from the last values.
        self.V = chain.values(self.V, 1e-8 if chain.equation.horizon < 1e4 else 0.0)
        return float(self.start @ self.V[self.roots])

    def _endless(self, policy: np.ndarray, recurrent: np.ndarray) -> float:
        """Return what the recurrent states add: 0, ±∞, or NaN where there is no limit."""
        equation, choices = self.chain.equation, policy[recurrent]
        paying = np.abs(equation.reward[choices]) > equation.reward_error[choices]
        signs = np.sign(equation.reward[choices[paying]])
        if not signs.size:
            return 0.0
        if signs.min() < signs.max():
            signs = drifts(equation, policy, recurrent)[recurrent][paying]
        return float(signs[0]) * np.inf if signs.min() == signs.max() != 0 else np.nan


def each_of(policies: np.ndarray, measure: Callable[[np.ndarray], float]) -> np.ndarray:
    """Measure each row, copying the result where a row repeats the one before."""
    results = np.empty(len(policies))
    for k, policy in enumerate(policies):
        repeated = k > 0 and (policy == policies[k - 1]).all()
        results[k] = results[k - 1] if repeated else measure(policy)
    return results
