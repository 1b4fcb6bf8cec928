"""For people who keep their own ``env.step`` loop."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from sarl.extend.agent import NONE
from sarl.extend.parts import Learner
from sarl.gym.adapt.adapt import gives_masks
from sarl.gym.adapt.resets import before_reset
from sarl.gym.adapt.wrapper import Adapted
from sarl.gym.trust import autoresets
from sarl.mdp.model import MDP
from sarl.support.errors import InputError, notify
from sarl.training.bridge import DIVERGED, Bridge
from sarl.training.checkpoints import Recorder
from sarl.training.data import values_of
from sarl.training.fitting import default_learner
from sarl.training.loop import with_closing_notices
from sarl.training.options import MAX_ROWS, Options
from sarl.training.problem import problem_of
from sarl.training.rollout import watch
from sarl.training.run import Run
from sarl.training.session import Session


class Agent:
    """Chooses actions and learns from the steps that you take. It never steps your environment.

    With ``env.reset(seed=seed)`` first, the loop below gives the table that `sarl.train` does.

    Args:
        env: the environment that you will step.
        learner: the rule and its settings; by default as in `sarl.train`.
        seed: the seed of the agent's own draws.
        model, action_masks, checkpoints, max_rows, info: as in `sarl.train`.

    >>> import sarl
    >>> import gymnasium
    >>> env = gymnasium.make("FrozenLake-v1")
    >>> agent = sarl.Agent(env, sarl.QLearning(), seed=0)
    >>> observation, _ = env.reset(seed=0)
    >>> for _ in range(1000):
    ...     action = agent.act(observation)
    ...     after, reward, terminated, truncated, _ = env.step(action)
    ...     agent.observe(observation, action, reward, after, terminated, truncated)
    ...     observation = env.reset()[0] if terminated or truncated else after
    >>> agent.run().steps
    1000
    """

    def __init__(
        self,
        env: object,
        learner: Learner | None = None,
        *,
        seed: int | None = 0,
        model: MDP | str | None = None,
        action_masks: bool | None = None,
        checkpoints: Sequence[int] | None = None,
        max_rows: int = MAX_ROWS,
        info: Sequence[str] = (),
    ) -> None:
        options = Options(seed, "live", checkpoints=checkpoints, max_rows=max_rows, info=info)  # type: ignore[arg-type]
        problem = problem_of(env, model, action_masks)
        if problem.is_game:
            raise InputError(
                f"{problem.name} is a two-player game, and an Agent is not told whose turn it is; "
                "use sarl.train"
            )
        if problem.deadline and problem.env is not None:
            raise InputError(
                f"the best action in {problem.name} depends on the time left, which an Agent is "
                "not shown; put the step count in the observation, or use sarl.train"
            )
        self._adapted = problem.env if isinstance(problem.env, Adapted) else None
        if problem.masks is None and gives_masks(problem.environment()):
            problem = replace(problem, masks=True)
        learner = default_learner(problem) if learner is None else learner
        self._session = Session(problem, learner, options)
        self._recorder = Recorder(self._session)
        self._bridge = Bridge(self._session)
        self._autoresets = problem.env is not None and autoresets(problem.env)
        if problem.env is not None:
            watch(self, problem.env)
        self._ended_in, self._overruled = NONE, False
        # The latest observation, its own row, and its row with its mask.
        self._latest: tuple[object, int, int] = (self, NONE, NONE)
        self._until_log = self._recorder.next_stop()[0]
        for message in self._session.notices:
            notify(message)

    def act(self, observation: object, info: Mapping[str, object] | None = None) -> object:
        """Return the action to take. Asking again before `observe` gives the same one.

        Args:
            observation: as the environment gave it.
            info: what came with it. An action mask, if there is one, is read from it.
        """
        bridge, (_, unmasked, state) = self._bridge, self._latest
        row = self._row_of(observation, True)
        if self._is_false_step(row):
            self._latest = observation, row, row
            return self._session.problem.actions.member(0)
        # `observe` may have been given the mask that goes with it.
        if not (row == unmasked and info is None and self._session.clock["state"] == state):
            state = self._masked(row, observation, info)
        self._latest = observation, row, state
        self._arrive(state)
        with self._session.seeded_globals():
            return self._session.problem.actions.member(bridge.act(bridge.box, state))

    def observe(
        self,
        observation: object,
        action: object,
        reward: float,
        next_observation: object,
        terminated: bool,
        truncated: bool = False,
        info: Mapping[str, object] | None = None,
    ) -> None:
        """Learn from one step. The action need not be the one that `act` proposed.

        A step that starts elsewhere than the last one ended begins a new episode.

        Args:
            observation, action: where the step began, and what was done.
            reward, next_observation, terminated, truncated: what ``env.step`` returned.
            info: what came with ``next_observation``, for its mask and the keys to log.
        """
        bridge, session = self._bridge, self._session
        # A board that is changed in place no longer shows the state that was acted in.
        shown, unmasked, state = self._latest
        if observation is not shown and (row := self._row_of(observation, False)) != unmasked:
            state = row
        if ends := bool(terminated or truncated):
            last = before_reset(next_observation, dict(info or {}), session.problem.env)
            next_observation, info = last[0], None if info is None else last[1]
        after = self._row_of(next_observation, True, state if terminated else NONE)
        self._latest = next_observation, after, after
        if self._is_false_step(state):
            self._ended_in = NONE
            return
        column, reward = self._column(state, action), bridge.reward_of(reward)
        self._arrive(state)
        self._overruled = self._overruled or bool(session.clock["next_action"] != column)
        if not terminated:
            masked = self._masked(after, next_observation, info, truncated)
            self._latest = next_observation, after, masked
        bridge.overrule(state, column)
        with session.seeded_globals():
            outcome = bridge.learn(reward, self._latest[2], terminated, truncated, ends)
        if outcome == DIVERGED:
            raise InputError(f"the values blew up at step {session.step:,}; use smaller steps")
        self._ended_in = after if ends else NONE
        if ends:
            session.log_info(info)
        self._until_log -= 1
        if self._until_log <= 0:
            self._recorder.record()
            self._until_log = self._recorder.next_stop()[0] - session.step

    @property
    def Q(self) -> np.ndarray | None:
        """A copy of the answer so far, (S, A); None for prediction."""
        return None if self._session.learner.predicts else self._session.values.copy()

    @property
    def V(self) -> np.ndarray:
        """The state values so far, (S,)."""
        session = self._session
        if session.learner.prefers:
            return self.run().V
        return values_of(session.learner, session.values, session.task.available)

    def run(self) -> Run:
        """Return the Run so far, for `sarl.diagnose` and `sarl.plot`. The agent can go on."""
        if self._session.step == 0:
            raise InputError("the agent has taken no step yet; call observe first")
        reason = "diverged" if self._session.clock["diverged"] else "unfinished"
        run = replace(self._recorder.result(reason, restorable=False), overruled=self._overruled)
        return Run(with_closing_notices(run))

    def _row_of(self, observation: object, is_now: bool, ended_from: int = NONE) -> int:
        """Return the observation's own row. ``is_now`` says that no step has been taken since."""
        env = self._adapted
        if env is not None and env.observe and env.latest is None:  # the loop steps its ``inner``
            at_end = ended_from != NONE and not env.private
            stepped = is_now and (at_end or self._is_stepped(env, observation))
            observation = env.observed(observation, stepped)
        return self._bridge.state_of(observation, ended_from)

    def _masked(
        self, state: int, observation: object, info: Mapping[str, object] | None, cut: bool = False
    ) -> int:
        """Return the row with the mask that came in the info, or that the environment lists."""
        env, masks = self._adapted, self._session.problem.masks
        if masks is False:
            return state
        if masks and env is not None and "action_mask" not in (info or {}):
            info = env.latest_info(observation) or info
            stepped = self._is_stepped(env, observation)
            if "action_mask" not in (info or {}) and env.lists_legal:
                mask = env.mask_at(observation, stepped)
                info = None if mask is None else {"action_mask": mask}
        if masks and info is None:
            raise self._bridge.fault(
                "the agent cannot tell which actions are legal; pass the info with its "
                '"action_mask", or give Agent the very object that you step'
            )
        return self._bridge.masked(state, info, cut)

    @staticmethod
    def _is_stepped(env: Adapted, observation: object) -> bool:
        return not env.private and env.is_at(observation) is not False

    def _is_false_step(self, state: int) -> bool:
        """Return whether this is the step that Autoreset inserts after an episode."""
        return self._autoresets and state == self._ended_in

    def _arrive(self, state: int) -> None:
        if self._session.clock["state"] not in (state, NONE):
            self._session.abandon_episode()

    def _column(self, state: int, action: object) -> int:
        try:
            column = self._session.problem.actions.row(action)
        except ValueError:
            raise self._bridge.fault(
                f"the action {action!r} is outside the action space; pass the one that was taken"
            ) from None
        if not self._session.task.available[state, column]:
            raise self._bridge.fault(f"state {state} does not offer action {action!r}; take act's")
        return column
