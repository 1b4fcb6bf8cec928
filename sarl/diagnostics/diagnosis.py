"""What `diagnose` returns, and how it is shown."""

import textwrap
from dataclasses import dataclass
from html import escape

from sarl.diagnostics.advice import Advice
from sarl.diagnostics.asymptotics import Asymptotics
from sarl.diagnostics.claims import Claim, Condition, Finding
from sarl.diagnostics.counted import PolicyValue
from sarl.diagnostics.estimate import Estimate
from sarl.diagnostics.forecast import Status
from sarl.diagnostics.rates import Rate
from sarl.diagnostics.verdict import Summary

_PURPOSES = {
    "Σα = ∞": "the steps can cover any distance",
    "Σα² < ∞": "the steps average noise away",
    "‖E[F]‖ ≤ γ‖Δ‖": "updates pull towards the true values",
    "Var F ≤ C(1 + ‖Δ‖)²": "the noise is bounded",
}


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """A one-line verdict, the findings behind it, and the theorem condition by condition.

    The manual describes each attribute, from its page "Read the verdict" on.
    """

    verdict: str
    findings: tuple[Finding, ...] = ()
    conditions: tuple[Condition, ...] = ()
    rate: Rate | None = None
    limits: Asymptotics | None = None
    estimate: Estimate | None = None
    """Of the error, where there is no exact reference."""
    advice: tuple[Advice, ...] = ()
    left_out: tuple[str, ...] = ()
    """What could not be computed, each with the reason."""
    status: Status = "unknown"
    """Of the table. "converged": the error is within 1% of a good policy's values, or within the
    tolerance given. "converging": thirty times the steps would at least halve it, or the
    simulation is too uneven to tell and the theorem applies. "stalled": they would not halve it.
    "diverging": it grows."""
    policy_loss: float | None = None
    """The share of the best value from the start that the policy lacks, at the run's γ."""
    policy_value: PolicyValue | None = None
    """Where there is no model, an interval for the policy's discounted value."""
    summary: Summary | None = None
    """What the command line prints. It belongs to the package, and may change."""

    @property
    def claims(self) -> tuple[Claim, ...]:
        """The verdict's statements, each with its code, basis, numbers and premises."""
        return self.summary.claims if self.summary else ()

    def sections(self) -> dict[str, list[str]]:
        """Return the lines to show under each heading."""
        short = self.summary
        brief = [short.outlook, short.sums, "" if short.advice else short.next] if short else []
        parts = {
            "In short": [line for line in brief if line],
            "Findings": [str(finding) for finding in self.findings],
            "Advice": [str(advice) for advice in self.advice],
            "Estimated error": self.estimate.lines() if self.estimate else [],
            "Policy": [str(self.policy_value)] if self.policy_value else [],
            "Rate": self.rate.lines() if self.rate else [],
            "Conditions": [_in_words(condition) for condition in self.conditions],
            "Limits": list(self.limits.notes) if self.limits else [],
            "Left out": list(self.left_out),
        }
        return {heading: lines for heading, lines in parts.items() if lines}

    def __str__(self) -> str:
        lines = [self.verdict]
        for heading, entries in self.sections().items():
            lines += ["", heading, *map(_bullet, entries)]
        return "\n".join(lines)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        parts = [f"<p><strong>{escape(self.verdict)}</strong></p>"]
        for heading, entries in self.sections().items():
            items = "".join(f"<li>{escape(entry)}</li>" for entry in entries)
            parts.append(f"<h4>{escape(heading)}</h4><ul>{items}</ul>")
        return "".join(parts)


def _in_words(condition: Condition) -> str:
    """Return the condition's line, led by what it is for."""
    purpose = _PURPOSES.get(condition.name)
    return f"{purpose}, {condition}" if purpose else str(condition)


def _bullet(text: str) -> str:
    return textwrap.fill(
        text,
        100,
        initial_indent="  - ",
        subsequent_indent="    ",
        break_on_hyphens=False,
        break_long_words=False,
    )
