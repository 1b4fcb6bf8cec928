"""Compiled loops for the linear equation x = b + Wx of one policy."""

from typing import NamedTuple

import numpy as np

from sarl.solvers.exact.equation import REST, Equation, entries, value_at
from sarl.support.jit import lazy_entry


class SparseRows(NamedTuple):
    """One row a state, with self-loops divided out and no zero weights."""

    offsets: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    leak: np.ndarray
    reward: np.ndarray


@lazy_entry(lambda equation, policy, rows: len(policy) + len(equation.weight) // 2)
def gather(equation: Equation, policy: np.ndarray, rows: SparseRows) -> None:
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
def eliminate(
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
def residuals(rows: SparseRows, x: np.ndarray, out: np.ndarray, feedback: np.ndarray) -> None:
    """Write b + Wx − x, and for each state the weight on it from the rows before its own."""
    for state in range(len(x)):
        total = rows.reward[state] - rows.leak[state] * x[state]
        for i in range(np.uint64(rows.offsets[state]), np.uint64(rows.offsets[state + 1])):
            after = rows.target[i]
            total += rows.weight[i] * (value_at(x, rows.target, i) - x[state])
            feedback[after] += rows.weight[i] * (after > state)
        out[state] = total


@lazy_entry(lambda rows, b, *rest: rest[-1] * (int(rows.offsets[-1]) + len(b)))
def relax(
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
