"""What sarl chooses for the settings that a user leaves out.

Each choice follows from the learner's `Theory`, γ, and a few facts of the model if there is one.
None reads a task's name, its solution, or the budget. docs/learners.md has them as a table.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from sarl.extend import MDP, Explorer, Learner, ScheduleLike
from sarl.learners.explorers.epsilon_greedy import EpsilonGreedy
from sarl.learners.explorers.mode_switching import ModeSwitching
from sarl.learners.traits import Traits, reward_per_step

L = TypeVar("L", bound=Learner)

_PLAIN_STEP = "(10/(9+n))^0.85"
_MANY_ACTIONS = 25
_GAME_CONSTANT = 5
_LONGEST_TRIP = 100
"""The steps that a value is taken to travel, where it does not pay to go on."""


class FeatureSizes(NamedTuple):
    """The facts of some features that defaults depend on."""

    squared_norm: float
    """The largest ‖φ‖² that is known."""
    binary: bool
    tiled: bool


def choices(learner: Learner, model: MDP | None) -> dict[str, object]:
    """Return values for the arguments that a `Control` or a `Prediction` leaves open."""
    traits = None if model is None else Traits(model, learner.discount)
    given, chosen = learner.arguments(), dict[str, object]()
    off_policy_ratios = learner.evaluates and given["explore"] is not None
    if given.get("scale_ratios", False) is None:
        chosen["scale_ratios"] = off_policy_ratios and learner.step_size is None
    scaled = off_policy_ratios and bool((given | chosen).get("scale_ratios"))
    averages = False
    if learner.step_size is None:
        chosen["step_size"], averages = _step_and_averaging(learner, traits, scaled)
    if learner.average is None:
        chosen["average"] = "time" if averages else False
    if not learner.evaluates:
        explorer = _explorer(learner, traits) if given["explore"] is None else learner.behaviour
        chosen["explore"] = explorer.fitted(model)
    return chosen


def for_features(learner: Learner, model: MDP | None, sizes: FeatureSizes) -> dict[str, object]:
    """Return values for the arguments that a learner with features may have left open."""
    given = learner.arguments()
    accumulates = given.get("traces") != "replacing" and (learner.evaluates or not sizes.binary)
    fading = 1 - learner.discount * float(getattr(learner, "lam", 0.0))
    # A step of 1/‖φ‖² would take a value all the way to its target, and a trace adds up many φ.
    first = 0.2 * (max(fading, 0.05) ** 0.5 if accumulates else 1.0) / sizes.squared_norm
    chosen: dict[str, object] = {"traces": "accumulating" if accumulates else "replacing"}
    if not learner.evaluates:
        epsilon = 0.01 if sizes.tiled else "max(0.02, 10000/(10000+t))"
        step = f"{min(first, 1.0):.3g}*(3000/(2999+n))^0.6"
        return chosen | {"step_size": step, "explore": EpsilonGreedy(epsilon)}
    count = "n"
    if given["explore"] is not None:
        # Steps that differ between weights could change whether off-policy TD is stable.
        count, first = "t", first / (1.0 if model is None else _largest_ratio(learner, model))
    step = f"{min(first, 1.0):.3g}*(1000/(999+{count}))^0.6"
    return chosen | {"step_size": step, "average": learner.step_size is None, "scale_ratios": False}


def as_one_hot(learner: L, model: MDP | None) -> L:
    """Return a predictor with the small default steps of features, even in a table."""
    one_hot = FeatureSizes(1.0, True, False)
    return learner.with_defaults(**for_features(learner, model, one_hot))


def second_step(learner: Learner, model: MDP | None) -> ScheduleLike:
    """Return β = α·√(largest ρ) for gradient TD.

    TDC is stable once β/α is above γ‖P‖ − 1 (Maei 2011), and weighted by the behaviour's visits,
    the target's P has a norm of at most that root.
    """
    root, alpha = 1.0 if model is None else _largest_ratio(learner, model) ** 0.5, learner.schedule
    if root < 1.05 or alpha.tail is None or not alpha.is_text or root * alpha(1) > 0.95:
        return alpha
    return f"{root:.2g}*({alpha})"


def _any_behaviour_serves(learner: Learner) -> bool:
    """Return whether the rule says so, or has a target that never sees the explorer."""
    theory = learner.theory
    return (theory.off_policy or theory.target is not None) and not learner.follows_episodes


def _step_and_averaging(learner: Learner, traits: Traits | None, scaled: bool) -> tuple[str, bool]:
    """Return a Robbins–Monro step, and whether it is so large that its noise needs averaging."""
    theory, given = learner.theory, learner.arguments()
    may_overshoot = (
        theory.tends_to is None
        or theory.average_reward
        or given.get("traces") == "accumulating"
        or (learner.evaluates and given["explore"] is not None and not scaled)
    )
    one_step = theory.one_step and _any_behaviour_serves(learner)
    never_ends = traits is not None and not traits.ends
    if may_overshoot and not one_step:
        return _PLAIN_STEP, False
    if not (one_step or scaled or never_ends):
        # Its targets have the noise of several steps, or of exploring. Large steps would keep it.
        return "(10/(9+n))^0.7" if theory.one_step else _PLAIN_STEP, not learner.evaluates
    if traits is None:
        b = max(10, _rounded(0.1 / (1 - learner.discount))) if learner.discount < 1 else 10
        return f"({b}/({b - 1}+n))^0.7", True
    constant, takes_a_max = _step_constant(traits), one_step and not learner.evaluates
    if scaled:
        # Only about one update in so many has a ratio that moves the value.
        constant = _rounded(constant * _largest_ratio(learner, traits.model))
    if takes_a_max and traits.deterministic:
        return _harmonic(max(10 * constant, 1000)), False
    if takes_a_max and traits.model.player is not None:
        # An opponent steers towards whichever cell is wrong, so even rare cells must shed noise.
        return _harmonic(min(constant, _GAME_CONSTANT)), True
    if takes_a_max and traits.free_loops:
        # Nothing takes back an overestimate here, and a max over many actions makes large ones.
        return f"{max(_rounded(constant / traits.actions), 1)}/({constant - 1}+n)", True
    if traits.pays_only_for_ending and constant == _LONGEST_TRIP and not scaled:
        # Its far cells get few visits, and would keep nearly whole steps.
        return "(10/(9+n))^0.7", True
    if takes_a_max and traits.actions > _MANY_ACTIONS:
        # The max of many noisy values is far too high, so less noise is worth a slower start.
        constant = max(_rounded(constant * max(_MANY_ACTIONS / traits.actions, 0.25)), 1)
    return _harmonic(constant), True


def _step_constant(traits: Traits) -> int:
    """Return the a of the step a/(a − 1 + n). The start fades as n^(−a/horizon)."""
    constant = 2 * traits.horizon
    if math.isinf(constant) or not traits.pays_to_go_on:
        constant = min(constant, _LONGEST_TRIP)
    return min(_rounded(constant), traits.longest_episode or _rounded(constant))


def _largest_ratio(learner: Learner, model: MDP) -> float:
    """Return the largest π/b, up to 100."""
    target = learner.target_policy(model.available)
    behaviour = learner.behaviour.fixed_policy(model.available)
    if target is None or behaviour is None:
        return 1.0
    taken = model.reachable(behaviour)
    return float(np.clip((target[taken] / behaviour[taken]).max(), 1, 100))


def _harmonic(constant: int) -> str:
    return f"{constant}/({constant - 1}+n)"


def _explorer(learner: Learner, traits: Traits | None) -> Explorer:
    if not _any_behaviour_serves(learner):
        return _epsilon_greedy(learner, traits)
    if traits is None:
        return ModeSwitching()
    patience, tries = max(_rounded(200 * traits.cells), 20_000), _rounded(10 * traits.actions**2)
    return ModeSwitching(
        share=f"max(0.1, 0.9*({patience}/({patience}+t))^0.5)",
        epsilon=f"{tries / 5:g}/({tries}+n(s))",
    )


def _epsilon_greedy(learner: Learner, traits: Traits | None) -> EpsilonGreedy:
    """An on-policy rule values its own exploring, so where episodes end it becomes greedy soon."""
    if learner.theory.tends_to is None or not (traits is None or traits.ends):
        return EpsilonGreedy()
    bootstraps = "first_visit" not in learner.arguments()
    if bootstraps and traits is not None and traits.every_step_costs:
        # A table of zeros is then optimistic, and does most of the exploring.
        return EpsilonGreedy("0.1*(1000/(1000+n(s)))^0.5")
    return EpsilonGreedy("(100/(100+n(s)))^0.5")


def temperature(model: MDP | None) -> float:
    """Return a τ at which a choice is nearly greedy, and entropy is worth little beside reward."""
    return float(f"{reward_per_step(model) / 100:.2g}")


def ceiling(model: MDP | None, horizon: int) -> float:
    """Return a bound on the mean return of so many steps. With no model, rewards are at most 1."""
    going, ending = (1.0, 0.0) if model is None else Traits(model, 1.0).highest_rewards
    return horizon * max(going, 0.0) + max(ending, 0.0)


def bonus(model: MDP | None, horizon: int) -> float:
    """Return the c for which UCB's bonus c·√(H³/n) starts at the size of a reward per step."""
    return float(f"{reward_per_step(model) / horizon**1.5:.2g}")


def constant_step(model: MDP | None) -> float:
    """Return a step that is to be doubled and kept: the largest, where nothing is random."""
    return 0.5 if model is not None and Traits(model, 1.0).deterministic else 0.1


def _rounded(value: float) -> int:
    """Keep two digits, so that a setting is easy to read and to type."""
    return round(float(f"{value:.2g}"))
