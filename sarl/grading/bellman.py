"""A task's exact values, and the Bellman backup with any one usual mistake built in."""

from typing import NamedTuple

import numpy as np

from sarl.grading import mistakes
from sarl.grading.question import USUAL_GAMMAS
from sarl.grading.result import Fault
from sarl.grading.task import GradingTask
from sarl.mdp.model import MDP

# The usual mistakes in a Bellman backup.
WORDS = {
    "no gamma": mistakes.WORDS["no gamma"],
    "gamma on reward": mistakes.WORDS["gamma on reward"],
    "termination": mistakes.WORDS["termination"],
    "loses reward": mistakes.WORDS["loses reward"],
    "reward outside": "The probability weighs the next value alone; it must weigh the reward too.",
    "no probability": "It leaves out the probabilities; weigh each outcome by its own.",
    "even outcomes": "It takes the plain mean of the outcomes; weigh each by its probability.",
    "last outcome": "Only each action's last outcome counts; add the outcomes up, with +=.",
    "first outcome": "Only each action's first outcome counts; add up all the outcomes.",
    "own state": "It bootstraps from the state it left; use the next state's value.",
    "never": "Its values are the rewards alone; it stops too early, after one sweep, or never adds "
    "γ times the next value.",
    "mean": "It takes the plain mean over the actions, which is the uniform policy's value.",
    "sum": "It adds up the actions' values, with no max and no weights.",
    "min": "It takes the worst action's value.",
    "floor": "Its best value starts at 0, so it is never negative; start at −∞.",
    "max": "It takes the best action's value; weigh the actions by the policy.",
    "likeliest": "It follows the likeliest action alone; weigh the actions by the policy.",
}
_CLEARLY = 20  # how much better a wrong equation must fit than the right one
ROUNDING = 1e-7


def backup(model: MDP, V: np.ndarray, gamma: float, wrong: str = "") -> np.ndarray:
    """Return Q(s, a) = E[r + γV(s′)], or what the mistake gives; NaN where not on offer."""
    sizes, cell = np.diff(model.offsets), model.outcome_cells
    p, reward, goes_on = model.probability, model.reward, ~model.terminated
    following = V[cell // model.n_actions if wrong == "own state" else model.next_state]
    following = following * (wrong != "never") * (goes_on | (wrong == "termination"))
    if wrong in ("last outcome", "first outcome"):
        kept = model.offsets[1:] - 1 if wrong == "last outcome" else model.offsets[:-1]
        p = p * (np.arange(len(p)) == kept[cell])
    elif wrong in ("no probability", "even outcomes"):
        p = 1 / sizes[cell] ** (wrong == "even outcomes")
    if wrong in ("gamma on reward", "loses reward"):
        reward = reward * (gamma if wrong == "gamma on reward" else goes_on)
    terms = reward * (1 if wrong == "reward outside" else p)
    terms = terms + p * following * (1 if wrong == "no gamma" else gamma)
    Q = np.bincount(cell, terms, len(sizes)).reshape(model.available.shape)
    return np.where(model.available, Q, np.nan)


def over_actions(Q: np.ndarray, policy: np.ndarray | None = None, wrong: str = "") -> np.ndarray:
    """Return V: the policy's mean of Q, or with no policy its max."""
    over = {"mean": np.nanmean, "sum": np.nansum, "min": np.nanmin, "max": np.nanmax}
    if wrong in over:
        return over[wrong](Q, axis=1)  # type: ignore[operator]
    if policy is None:
        return np.fmax.reduce(Q, axis=1, initial=0 if wrong == "floor" else -np.inf)
    if wrong == "likeliest":
        return Q[np.arange(len(Q)), policy.argmax(axis=1)]
    return np.nansum(policy * Q, axis=1)


def mistakes_for(evaluates: bool) -> list[str]:
    """Return the mistakes that a solver can make, or else the evaluation of a policy."""
    left_out = ("floor", "min") if evaluates else ("max", "likeliest")
    return [name for name in WORDS if name not in left_out]


class ExactValues(NamedTuple):
    """A task's exact values: V*, or those of a policy."""

    task: GradingTask
    gamma: float
    V: np.ndarray
    policy: np.ndarray | None = None

    @property
    def size(self) -> float:
        """The largest value, or |V| at a start if that is larger. No avoidable penalty counts."""
        starts = np.abs(self.V[self.task.model.start > 0]).max()
        return float(self.V[self.task.acts_in].max(initial=starts))

    def errors(self, table: np.ndarray) -> np.ndarray:
        """Return how far each cell of V or Q is off; 0 where no agent is ever asked to act."""
        wanted, counts = self.wanted(table), self.task.model.reachable()[: len(table)]
        gap = np.nan_to_num(np.abs(table - wanted), nan=np.inf, posinf=np.inf)
        return np.where(counts if table.ndim == 2 else counts.any(axis=1), gap, 0)

    def wanted(self, table: np.ndarray) -> np.ndarray:
        """Return the exact V or Q, whichever the table is."""
        whole = self.V if table.ndim == 1 else backup(self.task.model, self.V, self.gamma)
        return whole[: len(table)]

    def worst(self, table: np.ndarray) -> str:
        """Return the cell that is furthest off, as a line of a case."""
        cell = np.unravel_index(self.errors(table).argmax(), table.shape)
        axes = self.task.axes.states, self.task.actions
        where = ", ".join(str(labels[int(i)]) for labels, i in zip(axes, cell, strict=False))
        return (
            f"on {self.task.model.name} with γ = {self.gamma:g}, {'VQ'[table.ndim - 1]}[{where}] "
            f"should be {self.wanted(table)[cell]:.6g}, but is {table[cell]:.6g}"
        )

    def worst_action(self, policy: np.ndarray, among: np.ndarray) -> str:
        """Return the state in which the policy's choice costs most, as a line of a case."""
        task, rows = self.task, len(self.task.live)
        Q = backup(task.model, self.V, self.gamma)[:rows]
        cost = np.nan_to_num(over_actions(Q)[:, None] - Q) * policy[:rows] * among[:rows, None]
        s, a = np.unravel_index(cost.argmax(), cost.shape)
        if cost[s, a] <= ROUNDING * self.size:
            return "each of its actions ties for the best, but together they never end the episode"
        taken, best = task.actions[a], task.actions[int(np.nanargmax(Q[s]))]
        return (
            f"in state {task.axes.states[s]} it takes action {taken}, with Q = {Q[s, a]:.6g}, "
            f"where action {best} has {np.nanmax(Q[s]):.6g}"
        )

    def mistake(self, table: np.ndarray) -> Fault | None:
        """Return the mistake or the other γ whose Bellman equation the table solves, if any."""
        model, rows = self.task.model, len(table)
        offered, counts = model.available[:rows], model.reachable()[:rows]
        V = self.V.copy()

        def residual(wrong: str, gamma: float = self.gamma) -> float:
            if table.ndim == 1:
                V[:rows] = table
                new = over_actions(backup(model, V, gamma, wrong), self.policy, wrong)
                return float(np.abs(new[:rows] - table)[counts.any(axis=1)].max())
            policy = None if self.policy is None else self.policy[:rows]
            V[:rows] = over_actions(np.where(offered, table, np.nan), policy, wrong)
            return float(np.abs(backup(model, V, gamma, wrong)[:rows] - table)[counts].max())

        entries = table[offered] if table.ndim == 2 else table
        if not (np.isfinite(entries).all() and table.any()):
            return None
        floor = 1e-6 * self.size  # below which the first, likelier mistake is as good
        fits = {(m, WORDS[m]): residual(m) for m in mistakes_for(self.policy is not None)}
        for gamma in USUAL_GAMMAS:
            words = f"These are the values for γ = {gamma:g}; use γ = {self.gamma:g}."
            fits["other gamma", words] = residual("", gamma)
        best = min(fits, key=lambda wrong: max(fits[wrong], floor))
        clear = max(fits[best], floor) * _CLEARLY < residual("")
        return Fault(*best, self.worst(table)) if clear else None


def exact_values(
    task: GradingTask, gamma: float, policy: np.ndarray | None = None
) -> ExactValues | None:
    """Return the exact values, or None if at γ = 1 they have no limit."""
    V = task.optimal_values(gamma) if policy is None else task.policy_values(policy, gamma)
    if V is None or not np.isfinite(V[task.acts_in]).all():
        return None
    return ExactValues(task, gamma, np.where(np.isfinite(V), V, 0), policy)


def swept(model: MDP, gamma: float, k: int, in_place: bool, wrong: str = "") -> np.ndarray:
    """Return V after k sweeps of value iteration from zeros."""
    V = np.zeros(model.n_states)
    sweep = np.array_split(np.arange(len(V)), len(V) if in_place else 1)
    for states in sweep * k:
        V[states] = over_actions(backup(model, V, gamma, wrong), None, wrong)[states]
    return V
