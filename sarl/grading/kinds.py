"""The kinds of question: what each is called, and the function that a handout asks for."""

from typing import NamedTuple


class Kind(NamedTuple):
    """One kind of question. Kinds of one family are checked by the same code."""

    family: str
    title: str
    parameters: str | None
    """None where the answer is a variable."""
    asks: str
    named: str = "(?!)"
    """Matches the names that say this kind, in lower case and without underscores."""


_FLAGS = "terminated, truncated, alpha, gamma"
_STEP = "state, action, reward, next_state"
_UPDATE = (
    "Make one {title} update, in place.\n\nThe table is a NumPy array, read as {table}. "
    "terminated says that the task is over, and truncated that a time limit cut the episode short."
)
TRAIN = (
    "Learn by {title} on a Gymnasium env for so many episodes.\n\n"
    "Start from zeros, act ε-greedily, and return the array {table}."
)
_EPISODE = (
    "Learn by {title} from one episode, and change the table in place.\n\n"
    "The episode is a list of (state, action, reward), and terminates after its last step."
)
_MODEL = "\n\nP[state][action] is a list of (probability, next_state, reward, terminated)."
_SIZES = "P, n_states, n_actions"
_LINEAR = "Make one semi-gradient {title} update, and return the new weights.\n\nA value is w @ x. "

KINDS = {
    "n-step-td": Kind("episodes", "n-step TD", "V, episode, n, alpha, gamma", _EPISODE, "nsteptd"),
    "n-step-sarsa": Kind(
        "episodes", "n-step SARSA", "Q, episode, n, alpha, gamma", _EPISODE, "nstepsarsa"
    ),
    "n-step-q": Kind(
        "episodes", "n-step Q-learning", "Q, episode, n, alpha, gamma", _EPISODE, "nstepq"
    ),
    "td-lambda": Kind("episodes", "TD(λ)", "V, episode, lam, alpha, gamma", _EPISODE, "tdlam"),
    "sarsa-lambda": Kind(
        "episodes", "SARSA(λ)", "Q, episode, lam, alpha, gamma", _EPISODE, "sarsalam"
    ),
    "off-policy-monte-carlo": Kind(
        "episodes",
        "off-policy Monte Carlo",
        "episodes, target, behaviour, n_states, n_actions, gamma",
        "Return the target policy's Q[state, action], by importance sampling.\n\nEach episode is a "
        "list of (state, action, reward). Both policies are arrays of probabilities like Q.",
        "offpolicy|importance",
    ),
    "monte-carlo": Kind(
        "episodes",
        "Monte Carlo",
        "episodes, n_states, gamma",
        "Return the array V[state], as the mean of the returns.\n\n"
        "Each episode is a list of (state, action, reward).",
        "montecarlo|^mc|mc$|(first|every)visit",
    ),
    "dyna-q": Kind(
        "dyna",
        "Dyna-Q",
        "env, episodes, alpha, gamma, epsilon, n",
        f"{TRAIN} After each real update, make n more from remembered steps.",
        "dyna(?!m)",
    ),
    "linear-td": Kind(
        "linear",
        "linear TD(0)",
        "w, x, reward, next_x, terminated, alpha, gamma",
        f"{_LINEAR}x and next_x are the features of the state and of the next one.",
        "lineartd",
    ),
    "linear-q": Kind(
        "linear",
        "linear Q-learning",
        "w, x, reward, next_x, terminated, alpha, gamma",
        f"{_LINEAR}x is the features of the state and the action taken. next_x has a row of "
        "features for each action in the next state.",
        "linearq|approximateq",
    ),
    "td0": Kind(
        "update",
        "TD(0)",
        f"V, state, reward, next_state, {_FLAGS}",
        _UPDATE,
        "td0|tdzero|td(pred|eval|polic)",
    ),
    "expected-sarsa": Kind(
        "update",
        "Expected SARSA",
        f"Q, {_STEP}, {_FLAGS}, epsilon",
        f"{_UPDATE} The policy is ε-greedy.",
        "exp(ected)?sarsa",
    ),
    "double-q": Kind(
        "update",
        "Double Q-learning",
        f"Q, Q2, {_STEP}, {_FLAGS}",
        f"{_UPDATE} Q is updated and picks the next action, and Q2 gives that action's value.",
        "doubleq",
    ),
    "q-learning": Kind("update", "Q-learning", f"Q, {_STEP}, {_FLAGS}", _UPDATE, "qlearn|sarsamax"),
    "sarsa": Kind("update", "SARSA", f"Q, {_STEP}, next_action, {_FLAGS}", _UPDATE, "sarsa"),
    "epsilon-greedy": Kind(
        "choice",
        "ε-greedy",
        "Q, state, epsilon",
        "Return any action with probability ε, and otherwise one that is best in Q[state].",
    ),
    "greedy": Kind("choice", "greedy", "Q, state", "Return an action that is best in Q[state]."),
    "value-iteration": Kind(
        "planning",
        "value iteration",
        f"{_SIZES}, gamma, theta",
        f"Return V*, by value iteration. Stop when a sweep changes no value by theta.{_MODEL}",
        "valueiter",
    ),
    "policy-iteration": Kind(
        "planning",
        "policy iteration",
        f"{_SIZES}, gamma, theta",
        f"Return V* and an optimal action for each state, by policy iteration.{_MODEL}",
        "policyiter",
    ),
    "policy-evaluation": Kind(
        "planning",
        "policy evaluation",
        f"{_SIZES}, policy, gamma, theta",
        f"Return V of the policy, which has the probabilities policy[state][action].{_MODEL}",
        "policyeval|eval(uate)?policy",
    ),
    "policy-improvement": Kind(
        "planning",
        "policy improvement",
        f"{_SIZES}, V, gamma",
        f"Return an action for each state that is greedy for V.{_MODEL}",
        "improve",
    ),
    "value-sweeps": Kind(
        "planning",
        "k sweeps of value iteration",
        f"{_SIZES}, gamma, k",
        f"Return V after k sweeps of value iteration, from zeros.{_MODEL}",
    ),
    "table": Kind("answer", "table", None, "The optimal values: V[state] or Q[state, action]."),
    "policy": Kind("answer", "policy", None, "An optimal action for each state."),
}

OF_STATES = ("td0", "n-step-td", "td-lambda")
"""The kinds that learn V."""
