"""What a diagnosis is made of: claims with their premises and numbers, and their wording."""

import copy
import math
import string
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Literal, NamedTuple

from sarl.mdp.validate import label_of
from sarl.training.data import RunData

CODES = {
    "steps-summable": "The schedule has a finite Σα, so the values freeze.",
    "steps-not-square-summable": (
        "Σα² = ∞, and that is not known to be harmless. It does no harm if no target varies, or "
        "if an average removes the noise of a linear update."
    ),
    "steps-stalled": (
        "Nothing is proved of the schedule, and a typical cell's Σα grew by under 0.05 in the "
        "last nine tenths of the run."
    ),
    "slow-rate": (
        "The step sizes shrink too fast: in a/n or a/t, a is too small for the error to fall as "
        "t^−½. Or the error has stalled above 5% of the value scale, and nothing else explains it."
    ),
    "starved-cells": "Some cells have too few visits; see below.",
    "no-exploration": "ε is 0 or has a finite sum, or a fixed behaviour leaves actions out.",
    "states-left-behind": (
        "The model has reachable states that the run leaves for good, can no longer reach, or "
        "cannot reach within the time limit."
    ),
    "non-stationary": (
        "Outcomes differ between the early and late steps far beyond chance, and the agent's own "
        "behaviour does not explain it. Or a known model changed after the run's first tenth."
    ),
    "unbounded-values": (
        "At γ = 1 the model's values are not finite. With no model, the steps seen show it."
    ),
    "wrong-fixed-point": (
        "Your own three-argument target does not hold the exact values in place. Or, at γ = 1, "
        "a loop keeps an initial value that is too high."
    ),
    "maximisation-bias": (
        "Q-learning's values stay too high by over 5% of the value scale on average, though they "
        "started lower, and some target is a max over close actions. An alarm past the whole scale."
    ),
    "heavy-ratios": (
        "Off-policy, some state's importance weights are so uneven that its updates are worth "
        "under a tenth as many. An alarm under 2%, or under 30 updates."
    ),
    "time-scales-not-separated": "With two time scales, the slow step over the fast stays above 0.",
    "policy-never-ends": (
        "The greedy policy goes round for ever where the best one ends. An alarm if it always "
        "does, or if at γ = 1 a tie is the cause."
    ),
    "counted-policy-better": (
        "With no model, the best policy of the counted transitions is plainly better than the "
        "run's. No alarm."
    ),
    "steps-overshoot": (
        "Off-policy, the step times the importance ratio stays above 2, so an update can leave a "
        "larger error than it found."
    ),
    "gamma-too-small": (
        "The policy's return is over 1% short, and a larger γ would mend much of that. No alarm."
    ),
    "time-limit-matters": (
        "The policy's return is over 1% short, as the best policy uses the time left. No alarm."
    ),
    "error-grows": "The error will be higher with more training.",
    "no-reward": "Every reward so far was 0.",
    "diverged": "The values blew up, or are ten times past anything that the rewards allow.",
    "unstable": "With features, the mean update pushes the weights away from its fixed point.",
    "features-too-coarse": "No weights give the true values. No alarm.",
    "endless-episode": "An episode never ended, so the run was stopped.",
    "no-exact-reference": "No model is known, or the learner has no known fixed point. No alarm.",
    "not-markov": (
        "The observation is not the whole state: what follows it also depends on the past. Bins "
        "of a continuous observation get it too, with no alarm."
    ),
    "empirical-reference": (
        "The run replays a log, so Δ is measured against the log's empirical model. No alarm."
    ),
    "untried-actions": "The log never tries some actions in some states. No alarm.",
    "perturbation-not-vanishing": "In `sarl.sa`, the differences' width c does not fall to 0.",
    "gradient-noise-not-summable": "In `sarl.sa`, Σα²/c² is infinite.",
    "bias-not-summable": "In `sarl.sa`, Σαc² is infinite. No alarm.",
    "beta-not-square-summable": "In a Dvoretzky process, Σβ² is infinite.",
    "beta-exceeds-alpha": "In a Dvoretzky process, β is above α.",
    "no-contraction": "In a Dvoretzky process, the mean of η does not contract.",
    "not-settled": (
        "In `sarl.sa`, g still has a mean far from 0: a stall, a slow run, or the wrong sign."
    ),
    "never-moved": "In `sarl.sa`, every finite difference was 0, so x is still x0.",
    "at-bound": "In `sarl.sa`, x keeps touching a bound.",
    "heavy-tails": "In `sarl.sa`, the noise seems to have no finite variance.",
}


Basis = Literal["proved", "measured", "predicted", "unknown"]
"""Proved of the schedule or the model; measured on this run; predicted from the model; unknown."""


class Premise(NamedTuple):
    """Something that a claim rests on, and what checking it on this run gave: None is unknown."""

    statement: str
    holds: bool | None


@dataclass(frozen=True, kw_only=True)
class _WithPremises:
    """What every claim carries. Nothing stays "proved" unless each of its premises holds.

    Given ``numbers``, a claim's text is a template for `sentence`, so the two cannot disagree.
    """

    numbers: Mapping[str, object] = field(default_factory=dict, hash=False)
    """The figures and names that its text gives."""
    premises: tuple[Premise, ...] = ()

    def _settle(self, text_field: str) -> bool:
        """Write the text from the record. Return whether a proof had to be withdrawn."""
        text, fields = getattr(self, text_field), vars(self)
        text = sentence(text, **self.numbers) if self.numbers else text
        doubts = [premise.statement for premise in self.premises if not premise.holds]
        if withdrawn := bool(doubts) and fields["basis"] == "proved":
            text = f"there is no proof, as it is not known that {doubts[0]}; {text}"
            fields["basis"] = "unknown"
        fields[text_field] = text
        return withdrawn


@dataclass(frozen=True)
class Claim(_WithPremises):
    """One statement about a run. The code says what kind it is."""

    code: str
    message: str
    basis: Basis

    def __post_init__(self) -> None:
        self._settle("message")

    def __str__(self) -> str:
        return f"{self.code} ({self.basis}): {self.message}"


@dataclass(frozen=True)
class Finding(Claim):
    """A claim that something is amiss. The message gives numbers, then a next step."""

    alarm: bool = True
    """False where the fact is no fault of the run, as when there is no exact reference."""
    goal: Literal["table", "policy", "both"] = "table"
    """What it bears on. Someone who only wants the policy can ignore those about the table."""

    def __post_init__(self) -> None:
        assert self.code in CODES, f"add {self.code} to the table of codes"
        super().__post_init__()

    def bearing_on_both(self) -> "Finding":
        """Return the same finding, as one about the policy too."""
        finding = copy.copy(self)  # not `replace`, which would take the message for a template
        vars(finding)["goal"] = "both"
        return finding

    def __str__(self) -> str:
        about = {"table": "", "policy": "; about the policy", "both": "; the policy may suffer"}
        return f"{self.code} ({self.basis}{about[self.goal]}): {self.message}"


@dataclass(frozen=True)
class Condition(_WithPremises):
    """One condition of a convergence theorem, and whether it holds: None is unknown."""

    name: str
    holds: bool | None
    basis: Basis
    detail: str

    def __post_init__(self) -> None:
        if self._settle("detail"):
            vars(self)["holds"] = None

    def __str__(self) -> str:
        status = {True: "holds", False: "fails", None: "unknown"}[self.holds]
        label = status if status == self.basis else f"{status}, {self.basis}"
        return f"{self.name} ({label}): {self.detail}"


class _Wording(string.Formatter):
    def format_field(self, value: object, format_spec: str) -> str:
        if not isinstance(value, Real):
            return format(value, format_spec)
        if format_spec.startswith("#"):
            return counted(int(float(value)), format_spec[1:])
        if isinstance(value, Integral) and not format_spec:
            return f"{value:,}"
        write = {"": figure, "%": share, "~": roughly}.get(format_spec)
        return write(float(value)) if write else format(value, format_spec)


def sentence(template: str, /, **numbers: object) -> str:
    """Fill in a template. ``%`` writes a share, ``~`` a forecast, and ``#noun`` a count.

    >>> sentence("{n:#visit} left {error}, or {part:%}", n=2000, error=0.12345, part=0.5)
    '2,000 visits left 0.123, or 50%'
    """
    return _Wording().vformat(template, (), numbers)


def figure(value: float) -> str:
    """Write a measurement to three digits.

    >>> figure(0.012345), figure(12345.6)
    ('0.0123', '12,346')
    """
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e9 else f"{value:.3g}"


def share(part: float) -> str:
    """Write a share as a percentage, to two digits.

    >>> share(0.01), share(0.0346), share(12.0)
    ('1%', '3.5%', '1,200%')
    """
    return f"{100 * part:,.0f}%" if part >= 0.0995 else f"{100 * part:.2g}%"


def signed(slope: float) -> str:
    """Write a slope. One near 0 keeps a digit, as that is where it matters most."""
    text = f"{slope:.1g}" if 1e-4 <= abs(slope) < 0.01 else f"{round(slope, 2) + 0.0:.2f}"
    return text.replace("-", "−")


def roughly(count: float) -> str:
    """Write a forecast count to two digits.

    >>> roughly(1234567), roughly(3e11)
    ('about 1,200,000', 'about 3e11')
    """
    return (
        f"about {rounded(count):,}"
        if count < 1e9
        else f"about {count:.2g}".replace("e+0", "e").replace("e+", "e")
    )


def rounded(count: float) -> int:
    """Return a positive count to two digits."""
    return max(1, int(round(count, 1 - int(math.log10(count)))))


def capital(text: str) -> str:
    """Return the text as the start of a sentence."""
    return text[0].upper() + text[1:]


def counted(count: int, noun: str) -> str:
    """Write "1 visit" or "2,000 visits"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def state_name(run: RunData, state: int) -> str:
    """Name a state as the user knows it."""
    return f"state {label_of(run.state_labels, int(state))}"


def cell_name(run: RunData, cell: int) -> str:
    """Name an entry of the flattened table as the user knows it."""
    state, action = divmod(int(cell), run.answer.shape[1])
    if run.learner.predicts:
        return state_name(run, state)
    return f"{state_name(run, state)}, action {label_of(run.action_labels, action)}"
