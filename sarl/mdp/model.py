"""A finite Markov decision process, stored sparsely."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Protocol, TypeVar, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from sarl.mdp import build, validate
from sarl.mdp.build import Matrices, Start, States, outcomes_of_arrays, outcomes_of_table
from sarl.mdp.labels import Column, are_numbers, is_frame, numbered, unless_counting
from sarl.mdp.search import search_back
from sarl.mdp.validate import Layout, ModelDetails, check_size
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError

if TYPE_CHECKING:
    import gymnasium
    import pandas as pd
    from scipy.sparse import csr_array

DEFAULT_GAMMA = 0.99
MAX_OUTCOMES = 50_000_000
"""The most outcomes of a model with stages."""

Observation = TypeVar("Observation")
Action = TypeVar("Action")


class _CountingRun(Protocol):
    """A Run, as far as a model needs to know it."""

    def _counted_model(self) -> MDP: ...


@dataclass(frozen=True, eq=False, repr=False)
class MDP:
    """States, actions and each pair's outcomes. Build one with a ``from_…`` method.

    The outcomes of state s and action a are entries ``offsets[c]:offsets[c + 1]`` of the outcome
    arrays, with c = s·A + a. They stay in the order given and unmerged, so that a uniform draw
    picks the outcome that Gymnasium would. A pair with no outcomes is not available. Termination
    belongs to an outcome, not to a state.

    >>> import sarl
    >>> mdp = sarl.MDP.from_arrays([[[0.5, 0.5]], [[0.0, 1.0]]], [[1.0], [0.0]], terminal=[1])
    >>> mdp.n_states, mdp.n_actions, mdp.reachable().tolist()
    (2, 1, [[True], [False]])
    """

    n_states: int
    n_actions: int
    offsets: np.ndarray
    probability: np.ndarray
    next_state: np.ndarray
    reward: np.ndarray
    terminated: np.ndarray
    start: np.ndarray
    reward_sd: np.ndarray | None = None
    """For each outcome, the standard deviation of normal noise on its reward."""
    time_limit: int | None = None
    gamma: float | None = None
    """The discount that came with the model, if any."""
    state_labels: Sequence[Hashable] | None = None
    action_labels: Sequence[Hashable] | None = None
    name: str = "MDP"
    layout: Layout | None = None
    player: np.ndarray | None = None
    """In a zero-sum game, who moves in each state: 0 or 1. A reward is then the mover's."""

    def __post_init__(self) -> None:
        for name, value in validate.checked_fields(self).items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_outcomes(
        cls,
        state: Column | pd.DataFrame,
        action: Column | None = None,
        next_state: Column | None = None,
        probability: ArrayLike | None = None,
        reward: ArrayLike | None = None,
        terminated: ArrayLike | None = None,
        *,
        n_states: int | None = None,
        n_actions: int | None = None,
        start: Start | None = None,
        terminal: States | None = None,
        reward_sd: ArrayLike | None = None,
        **details: Unpack[ModelDetails],
    ) -> MDP:
        """Build a model from equally long columns, one row for each outcome, or their DataFrame.

        Args:
            state, action, next_state: numbers from 0, or names such as words and tuples, which
                become the labels. A DataFrame of all the columns goes in ``state``.
            probability, reward: of each outcome. A reward of −∞ withdraws its pair.
            terminated, reward_sd: whether each ends the episode, and its reward's normal noise.
            n_states, n_actions: by default as many as the columns show.
            start: a state or a distribution; by default uniform over the states not terminal.
            terminal: the states, or a mask of them, that end an episode and are worth 0. A state
                with no rows is terminal too.
            details: ``time_limit``, ``gamma``, ``state_labels``, ``action_labels`` and ``name``.
                For a two-player game, ``player`` has who moves in each state, 0 or 1: a list, or a
                dict by the states' names. Rewards are then the mover's.

        >>> import sarl
        >>> sarl.MDP.from_outcomes(["in"], ["leave"], ["out"], [1.0], [5.0]).state_labels
        ('in', 'out')
        """
        given: list[object] = [
            state,
            action,
            next_state,
            probability,
            reward,
            terminated,
            reward_sd,
        ]
        if is_frame(state) and all(column is None for column in given[1:5]):
            from sarl.files.outcomes import outcome_columns

            found = outcome_columns(state)
            given = found[:5] + [found[i] if given[i] is None else given[i] for i in (5, 6)]
        if any(column is None for column in given[:5]):
            raise InputTypeError(
                "a column is missing; give state, action, next_state, probability and reward"
            )
        named = not (are_numbers(given[0]) and are_numbers(given[2]))
        acts_named = not are_numbers(given[1])
        ends = {"state": given[0], "next_state": given[2]}
        states, (given[0], given[2]) = numbered(ends, details.get("state_labels"))
        actions, (given[1],) = numbered({"action": given[1]}, details.get("action_labels"))
        if named and states:
            n_states = len(states) if n_states is None else n_states
            start, terminal = build.by_number(start, terminal, states)
        if acts_named and actions and n_actions is None:
            n_actions = len(actions)
        details["state_labels"], details["action_labels"] = states, actions
        table = build.pack(given, n_states, n_actions, start, terminal, states)
        if isinstance(player := details.get("player"), Mapping):
            details["player"] = build.players_by_row(player, states, table)
        return cls(**table, **details)  # type: ignore[arg-type]

    @classmethod
    def from_arrays(
        cls,
        P: Matrices,
        R: Matrices,
        start: Start | None = None,
        terminal: States | None = None,
        *,
        axes: str | None = None,
        **details: Unpack[ModelDetails],
    ) -> MDP:
        """Build a model from arrays of probabilities and rewards.

        Args:
            P: the chance of each next state, by default of shape (S, A, S).
            R: the rewards, in P's shape, (S, A) or (S,); −∞ withdraws a pair. In the last two, a
                terminal state pays its own reward if that is the same for every action.
            axes: "SAS", the default; "ASS", as in pymdptoolbox; or "SSA", as in the toolboxes of R
                and MATLAB. With those two, P and R may be lists with a sparse matrix for each
                action. A list of matrices with as many actions as states needs it said.
            start, terminal, details: as in `from_outcomes`.

        >>> import numpy as np
        >>> import sarl
        >>> sarl.MDP.from_arrays([[[1.0], [1.0]]], [[2.0, -np.inf]]).available.tolist()
        [[True, False]]
        """
        columns, (S, A), ends = outcomes_of_arrays(P, R, terminal, axes)
        first = cast(ArrayLike, build.start_of(start, ends))
        return cls.from_outcomes(*columns, n_states=S, n_actions=A, start=first, **details)

    @classmethod
    def from_table(
        cls,
        P: object,
        start: Start | None = None,
        terminal: States | None = None,
        **details: Unpack[ModelDetails],
    ) -> MDP:
        """Build a model from Gymnasium's table, ``P[s][a] = [(p, s′, r, terminated), …]``.

        Args:
            P: dicts with any hashable keys, which become the labels, or lists. Keys that JSON has
                turned into text are turned back. ``terminated`` may be left out.
            start, terminal, details: as in `from_outcomes`, with states given by their keys.

        >>> import sarl
        >>> sarl.MDP.from_table({"in": {"leave": [(1.0, "out", 5.0, True)]}}).state_labels
        ('in', 'out')
        """
        columns, states, actions = outcomes_of_table(P)
        start, terminal = build.by_number(start, terminal, states)
        details.setdefault("state_labels", unless_counting(states))
        details.setdefault("action_labels", unless_counting(actions))
        S, A = len(states), len(actions)
        mdp = cls.from_outcomes(
            *columns, n_states=S, n_actions=A, start=start, terminal=terminal, **details
        )
        if start is not None or mdp.terminal.all():
            return mdp
        return replace(mdp, start=build.uniform_over(~mdp.terminal))

    @classmethod
    def from_env(cls, env: gymnasium.Env[Observation, Action] | str) -> MDP:
        """Read the table of a Gymnasium environment, with its start and its time limit.

        Args:
            env: the environment, or its id.
        """
        from sarl.gym.models import read_model

        return read_model(env)

    @classmethod
    def from_run(cls, run: _CountingRun) -> MDP:
        """Return the model of the transitions that a run met: P(s′ | s, a) = n(s, a, s′)/n(s, a).

        Args:
            run: what `sarl.train` returned. If it counted nothing, it is replayed from its seed.

        A state offers the actions tried there, and one never acted in is terminal. The start and
        the time limit are those of the run's model, or else those seen. γ is the run's.

        >>> import sarl
        >>> counted = sarl.MDP.from_run(sarl.train("CliffWalking", steps=100_000))
        >>> float(sarl.solve(counted, gamma=1).V[36])
        -13.0
        """
        if not hasattr(run, "_counted_model"):
            raise InputTypeError(f"run is {type(run).__name__}; give what sarl.train returned")
        return run._counted_model()  # noqa: SLF001

    @cached_property
    def available(self) -> np.ndarray:
        """Whether each state offers each action, (S, A). Every state offers at least one."""
        return _frozen(np.diff(self.offsets).reshape(self.n_states, self.n_actions) > 0)

    @property
    def outcome_cells(self) -> np.ndarray:
        """For each outcome, the cell c = s·A + a that it belongs to. Each use builds it anew."""
        return np.repeat(np.arange(self.n_states * self.n_actions), np.diff(self.offsets))

    def onward_signs(self) -> np.ndarray | float:
        """Return, for each outcome, −1 if the turn passes and else 1. With no players it is 1."""
        if self.player is None:
            return 1.0
        movers = np.repeat(self.player, np.diff(self.offsets[:: self.n_actions]))
        return np.where(movers == self.player[self.next_state], 1.0, -1.0)

    @cached_property
    def terminal(self) -> np.ndarray:
        """Whether each state does nothing but end the episode in place, with no reward, (S,)."""
        first = self.offsets[:: self.n_actions]
        stays = self.next_state == self.outcome_cells // self.n_actions
        idle = self.terminated & stays & (self.reward == 0)
        if self.reward_sd is not None:
            idle &= self.reward_sd == 0
        return _frozen(np.logical_and.reduceat(idle, first[:-1]))

    @cached_property
    def expected_reward(self) -> np.ndarray:
        """The mean reward of each pair, (S, A); 0 where the action is not available."""
        return _frozen(self.expectation(self.reward))

    def expectation(self, of_outcomes: np.ndarray) -> np.ndarray:
        """Return each pair's mean of a quantity given for every outcome, (S, A).

        Args:
            of_outcomes: a number for each outcome, in the order of ``probability``.
        """
        means = np.zeros(self.available.shape)
        first = self.offsets[:-1][self.available.ravel()]
        means[self.available] = np.add.reduceat(self.probability * of_outcomes, first)
        return means

    def reachable(self, policy: np.ndarray | None = None) -> np.ndarray:
        """Return the pairs where an agent can be asked to act, (S, A).

        They are reached from the start through outcomes not flagged terminated.

        Args:
            policy: (S, A) probabilities. Only the actions that it may take then count.
        """
        if policy is None:
            return self._reachable
        return self._reached_by(self.available & (np.asarray(policy) > 0))

    @cached_property
    def _reachable(self) -> np.ndarray:
        return _frozen(self._reached_by(self.available.copy()))

    def _reached_by(self, taken: np.ndarray) -> np.ndarray:
        from scipy.sparse.csgraph import breadth_first_order

        order = breadth_first_order(self._moves(taken), self.n_states, return_predecessors=False)
        reached = np.zeros(self.n_states, np.bool_)
        reached[order[1:]] = True
        return taken & reached[:, None]

    def _moves(self, taken: np.ndarray) -> csr_array:
        """Return the graph of the steps that these pairs can take without terminating.

        One more node, numbered S, leads to the states in which an episode can start.
        """
        from scipy.sparse import csr_array

        on = taken.ravel()[self.outcome_cells] & (self.probability > 0) & ~self.terminated
        after = np.append(self.next_state[on], np.flatnonzero(self.start).astype(np.int32))
        first = np.append(np.append(0, np.cumsum(on))[self.offsets[:: self.n_actions]], len(after))
        graph = np.ones(len(after)), after, first.astype(np.int32)
        return csr_array(graph, (self.n_states + 1,) * 2)

    def restricted(self, available: np.ndarray) -> MDP:
        """Return the model with only these pairs, (S, A), on offer.

        Args:
            available: true for each pair to keep.
        """
        sizes = np.diff(self.offsets)
        keep = np.ravel(available)[self.outcome_cells]
        names = ("probability", "next_state", "reward", "terminated", "reward_sd")
        kept = {n: getattr(self, n)[keep] for n in names if getattr(self, n) is not None}
        return replace(self, offsets=np.append(0, np.cumsum(sizes * np.ravel(available))), **kept)

    def at(self, step: int) -> MDP:
        """Return the model in force at a step: this one, unless the task changes as it goes.

        Args:
            step: counted from 1, across episodes.
        """
        return self

    def with_stages(self, horizon: int) -> MDP:
        """Return the task that ends after so many steps, with the stage as part of the state.

        Args:
            horizon: H. State s at stage h, from 0, is row h·S + s, labelled (h, s). γ becomes 1.

        >>> import sarl
        >>> sarl.MDP.from_env("FrozenLake-v1").with_stages(20).longest_episode()
        20
        """
        H, S, size = checks.whole("horizon", horizon), self.n_states, len(self.probability)
        check_size(H * S, self.n_actions)
        if H * size > MAX_OUTCOMES:
            fact = f"{H:,} stages of {size:,} outcomes are more than {MAX_OUTCOMES:,}"
            raise InputError(f"{fact}; shorten the horizon")
        stage = np.arange(H)[:, None]
        return MDP(
            n_states=H * S,
            n_actions=self.n_actions,
            offsets=np.append((self.offsets[:-1] + size * stage).ravel(), H * size),
            probability=np.tile(self.probability, H),
            next_state=(self.next_state + S * np.minimum(stage + 1, H - 1)).ravel(),
            reward=np.tile(self.reward, H),
            terminated=(self.terminated | (stage == H - 1)).ravel(),
            start=np.pad(self.start, (0, (H - 1) * S)),
            reward_sd=None if self.reward_sd is None else np.tile(self.reward_sd, H),
            gamma=1.0,
            state_labels=[(h, label) for h in range(H) for label in self.state_labels or range(S)],
            action_labels=self.action_labels,
            name=f"{self.name}, staged",
            player=None if self.player is None else np.tile(self.player, H),
        )

    def longest_episode(self) -> int | None:
        """Return the most steps that an episode can take with no time limit, or None for ∞."""
        met, moves = self.reachable().any(axis=1), self._moves(self.available)
        # Peel off the states that nothing leads to. What a loop feeds is never peeled.
        entries, steps = np.bincount(moves[np.flatnonzero(met)].indices, None, met.size), 0
        level = np.flatnonzero(met & (entries == 0))
        while len(level):
            after, times = np.unique(moves[level].indices, return_counts=True)
            entries[after] -= times
            level, steps = after[entries[after] == 0], steps + 1
        return None if entries.any() else steps

    def discount(self, gamma: float | None) -> float:
        """Return γ as given, or else the model's own, or else 1 if every policy ends, or 0.99.

        Args:
            gamma: a discount, or None.
        """
        if gamma is not None:
            return checks.discount(gamma)
        if self.gamma is not None:
            return self.gamma
        return 1.0 if self._every_policy_ends else DEFAULT_GAMMA

    @cached_property
    def _every_policy_ends(self) -> bool:
        """Whether each surely terminates from the start. A time limit does not count."""
        possible, cells = self.probability > 0, self.outcome_cells
        lasting = self.reachable() & (self.expectation(self.terminated) == 0)
        moves = np.flatnonzero(possible & lasting.ravel()[cells])
        if len(moves) == np.count_nonzero(possible & self.reachable().ravel()[cells]):
            return False
        moves = moves[np.argsort(self.next_state[moves])]
        first = np.searchsorted(self.next_state[moves], np.arange(self.n_states + 1))
        # A pair lasts only while all that it may lead to has a pair that lasts.
        left, owner = lasting.sum(axis=1), np.arange(lasting.size) // self.n_actions
        search_back(first, cells[moves], owner, left == 0, lasting.reshape(-1), left)
        return not left.any()

    def __reduce__(self) -> tuple[object, ...]:
        # Through the constructor, so that a copy is as read-only as the original.
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return _rebuilt, (type(self), fields)

    def __repr__(self) -> str:
        size = f"{self.n_states:,} states, {self.n_actions:,} actions"
        return f"<MDP {self.name!r}: {size}, {len(self.probability):,} outcomes>"


def _rebuilt(cls: type[MDP], fields: dict[str, object]) -> MDP:
    return cls(**fields)  # type: ignore[arg-type]


def outcomes_in(mdp: MDP, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of these cells' outcomes in the model's arrays, and each one's cell."""
    sizes = mdp.offsets[cells + 1] - mdp.offsets[cells]
    shifts = np.repeat(mdp.offsets[cells] - sizes.cumsum() + sizes, sizes)
    return np.arange(len(shifts)) + shifts, np.repeat(cells, sizes)


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False, repr=False)
class PartlySeen(MDP):
    """Its first states are the observations. Each of the last few looks like one of those."""

    looks_like: tuple[int, ...] = field(default=(), kw_only=True)
    """The row of each of the last states' observations."""


def hidden_states(model: MDP) -> tuple[int, ...]:
    """Return the row that each state past the observations looks like."""
    return model.looks_like if isinstance(model, PartlySeen) else ()


def over_states(model: MDP, policy: ArrayLike) -> np.ndarray:
    """Return a policy with a row for each state, from one that has a row for each observation."""
    given, hidden = np.asarray(policy), list(hidden_states(model))
    if hidden and given.ndim and len(given) == model.n_states - len(hidden):
        return np.concatenate([given, given[hidden]])
    return given
