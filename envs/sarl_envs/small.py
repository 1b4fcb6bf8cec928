"""Models of a few states, each made to show one weakness of Q-learning."""

from sarl.gym.model_env import ModelEnv
from sarl.mdp.model import MDP
from sarl.support import checks
from sarl.support.errors import InputError

MAX_ACTIONS = 100_000


class MaximizationBias(ModelEnv):
    """A choice between a sure 0 and many noisy actions that are worse on average. γ = 1.

    In A (state 0), action 0 goes left to B and action 1 goes right and ends, both for 0. Each of
    B's actions ends with a normal reward. Sutton and Barto (2018), Example 6.7.

    Args:
        n_actions: how many B has, which the book does not say.
        reward_mean, reward_sd: the mean and the standard deviation of their rewards.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/MaximizationBias-v0").unwrapped
    >>> env.model.available.sum(axis=1)[:2].tolist()
    [2, 10]
    """

    def __init__(
        self,
        n_actions: int = 10,
        reward_mean: float = -0.1,
        reward_sd: float = 1.0,
        render_mode: str | None = None,
    ) -> None:
        n_actions = checks.whole("n_actions", n_actions, 1, MAX_ACTIONS)
        mean = checks.number("reward_mean", reward_mean)
        sd = checks.number("reward_sd", reward_sd, 0)
        a, b, end = range(3)
        outcomes = [(a, 0, b, 1.0, 0.0), (a, 1, end, 1.0, 0.0)]
        outcomes += [(b, action, end, 1.0, mean) for action in range(n_actions)]
        model = MDP.from_outcomes(
            *zip(*outcomes, strict=True),
            reward_sd=[0.0, 0.0] + [sd] * n_actions,
            start=a,
            gamma=1.0,
            state_labels=("A", "B", "end"),
            name="Maximization bias",
        )
        super().__init__(model, render_mode)


_EDGES = ({1, 5}, {2, 4}, {2, 6}, {3, 4}, {4, 5}, {5, 6})
_NODES = (1, 2, 3, 4, 5, 6)


class SixStateGraph(ModelEnv):
    """Find the way to node 6 of a graph, and stay there. γ = 0.8, and the task never ends.

    State i is node i + 1, and so is the action that heads for it. A node offers its neighbours
    and itself. A move succeeds with probability ``p_success``; otherwise it leads to any of those,
    uniformly. Heading for 6 pays 100, staying elsewhere 0, going from 4 to 5 −100, and any other
    move −5. Devraj and Meyn, Fastest Convergence for Q-Learning (2017), §4.1.

    Args:
        p_success: the chance that a move goes where it heads.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/SixStateGraph-v0").unwrapped
    >>> int(env.model.available.sum())
    18
    """

    def __init__(self, p_success: float = 0.8, render_mode: str | None = None) -> None:
        p_success = checks.number("p_success", p_success, 0, 1)
        outcomes = []
        for node in _NODES:
            near = _neighbours(node)
            for aim in near:
                reward = 100 if aim == 6 else 0 if aim == node else -5
                reward = -100 if (node, aim) == (4, 5) else reward
                for after in near:
                    chance = p_success * (after == aim) + (1 - p_success) / len(near)
                    outcomes.append((node - 1, aim - 1, after - 1, chance, reward))
        model = MDP.from_outcomes(
            *zip(*outcomes, strict=True),
            gamma=0.8,
            state_labels=[f"node {node}" for node in _NODES],
            action_labels=[f"to {node}" for node in _NODES],
            name="Six-state graph",
        )
        super().__init__(model, render_mode)

    def describe(self, state: int) -> str:
        return f"node {state + 1}, may head for {', '.join(map(str, _neighbours(state + 1)))}"


def _neighbours(node: int) -> list[int]:
    return [other for other in _NODES if other == node or {node, other} in _EDGES]


class HardMDP(ModelEnv):
    """A model, tuned to ``gamma``, on which Q-learning's error grows fastest with 1/(1−γ).

    From state 0, left leads to 1 and right to 2. Under either action these pay 1 and stay with
    probability (4γ − 1)/(3γ), or else fall into 3 and 4, which pay nothing for ever. So
    V*(1) = V*(2) = 3/(4(1−γ)). With ``episodic`` a fall ends the episode, which changes no value
    and lets a trajectory come back. Wainwright (2019), arXiv:1905.06265, counts states from 1.

    Args:
        gamma: the discount γ, which also sets the chance of staying.
        episodic: whether a fall ends the episode.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/HardMDP-v0", gamma=0.5).unwrapped
    >>> env.model.probability[2:4].round(3).tolist()
    [0.667, 0.333]
    """

    def __init__(
        self, gamma: float = 0.9, episodic: bool = True, render_mode: str | None = None
    ) -> None:
        if not 0.25 < checks.number("gamma", gamma) < 1:
            raise InputError(f"gamma is {gamma}; give a number above 0.25 and below 1")
        stay = (4 * gamma - 1) / (3 * gamma)
        outcomes = []
        for action in (0, 1):
            outcomes.append((0, action, 1 + action, 1.0, 0.0))
            for state, fallen in ((1, 3), (2, 4)):
                outcomes.append((state, action, state, stay, 1.0))
                outcomes.append((state, action, fallen, 1 - stay, 1.0))
                outcomes.append((fallen, action, fallen, 1.0, 0.0))
        model = MDP.from_outcomes(
            *zip(*outcomes, strict=True),
            start=0,
            terminal=[3, 4] if checks.flag("episodic", episodic) else None,
            gamma=gamma,
            action_labels=("left", "right"),
            name="Hard MDP",
        )
        super().__init__(model, render_mode)
