"""Write a learner, an explorer or a schedule of your own. It gets all that sarl's own get.

A learner is a rule, which is a kernel, and a class that holds its settings:

>>> import sarl
>>> from sarl.extend import Control, kernel, q_learning_target, settings
>>> @kernel
... def clipped(agent, limit, step):
...     target = q_learning_target(agent.Q, step, step.discount)
...     agent.move_towards(step.state, step.action, min(target, limit))
>>> @settings
... class Clipped(Control):
...     limit: float = 0.5
...     rule = clipped
...     def memory(self, task):
...         return float(self.limit)
>>> bool(sarl.train("FrozenLake-v1", Clipped(), steps=100_000).Q.max() <= 0.5)
True

sarl's own learners use these names and no others, so each is an example. See docs/extending.md.
"""

import importlib
from typing import TYPE_CHECKING

from sarl.core.schedules.base import Range, Stepper, Tick
from sarl.core.schedules.parse import ScheduleLike
from sarl.core.schedules.parse import schedule as schedule
from sarl.core.update import shift, update
from sarl.extend.agent import (
    NONE,
    AgentState,
    Chooser,
    Limit,
    Table,
    Task,
    Transition,
    any_action,
    best_action,
    best_value,
    drawn_action,
    mean_value,
    value_of_best,
    weighted_value,
)
from sarl.extend.features import Features, Linear, Lookahead
from sarl.extend.parts import AdaptiveSchedule, Explorer, Learner, Settings, settings
from sarl.extend.targets import TargetCall, WithTarget
from sarl.extend.theory import (
    Exploration,
    NoFixedPoint,
    Theory,
    optimal_values,
    policy_values,
    relative_values,
)
from sarl.mdp.counts import Tally
from sarl.mdp.model import MDP as MDP
from sarl.mdp.validate import policy_matrix
from sarl.support import checks
from sarl.support.errors import InputError as InputError
from sarl.support.jit import as_index, kernel, record, separate_kernel

if TYPE_CHECKING:
    from sarl.extend.check import check_learner
    from sarl.learners.base import Control, OnPolicyControl, Prediction, TDPrediction
    from sarl.learners.expected_sarsa import expected_sarsa_target
    from sarl.learners.explorers.fixed_policy import PolicyChooser
    from sarl.learners.features import WithFeatures
    from sarl.learners.gtd2 import ErrorModel, GradientTD, correct_next, move_table
    from sarl.learners.memory.ratios import WithPolicy, importance_ratio, note_weight, reweighted
    from sarl.learners.memory.scale import RunningScale, new_scale
    from sarl.learners.memory.traces import Traces, WithTraces
    from sarl.learners.memory.window import Window, WithWindow, new_window
    from sarl.learners.prioritised_sweeping import Queue, new_queue
    from sarl.learners.q_learning import q_learning_target
    from sarl.learners.sarsa import sarsa_target
    from sarl.learners.td0 import off_policy_target, td0_target

# These are built on the names above, so each is imported on first use.
_BUILT_ON_THESE = {
    "check_learner": "sarl.extend.check",
    "Control": "sarl.learners.base",
    "OnPolicyControl": "sarl.learners.base",
    "Prediction": "sarl.learners.base",
    "TDPrediction": "sarl.learners.base",
    "expected_sarsa_target": "sarl.learners.expected_sarsa",
    "PolicyChooser": "sarl.learners.explorers.fixed_policy",
    "Queue": "sarl.learners.prioritised_sweeping",
    "new_queue": "sarl.learners.prioritised_sweeping",
    "WithFeatures": "sarl.learners.features",
    "ErrorModel": "sarl.learners.gtd2",
    "GradientTD": "sarl.learners.gtd2",
    "correct_next": "sarl.learners.gtd2",
    "move_table": "sarl.learners.gtd2",
    "RunningScale": "sarl.learners.memory.scale",
    "new_scale": "sarl.learners.memory.scale",
    "WithPolicy": "sarl.learners.memory.ratios",
    "importance_ratio": "sarl.learners.memory.ratios",
    "note_weight": "sarl.learners.memory.ratios",
    "reweighted": "sarl.learners.memory.ratios",
    "Traces": "sarl.learners.memory.traces",
    "WithTraces": "sarl.learners.memory.traces",
    "Window": "sarl.learners.memory.window",
    "WithWindow": "sarl.learners.memory.window",
    "new_window": "sarl.learners.memory.window",
    "q_learning_target": "sarl.learners.q_learning",
    "sarsa_target": "sarl.learners.sarsa",
    "off_policy_target": "sarl.learners.td0",
    "td0_target": "sarl.learners.td0",
}

__all__ = [
    "NONE",
    "AdaptiveSchedule",
    "AgentState",
    "Chooser",
    "Control",
    "ErrorModel",
    "Exploration",
    "Explorer",
    "Features",
    "GradientTD",
    "Learner",
    "Limit",
    "Linear",
    "Lookahead",
    "NoFixedPoint",
    "OnPolicyControl",
    "PolicyChooser",
    "Prediction",
    "Queue",
    "Range",
    "RunningScale",
    "ScheduleLike",
    "Settings",
    "Stepper",
    "TDPrediction",
    "Table",
    "Tally",
    "TargetCall",
    "Task",
    "Theory",
    "Tick",
    "Traces",
    "Transition",
    "Window",
    "WithFeatures",
    "WithPolicy",
    "WithTarget",
    "WithTraces",
    "WithWindow",
    "any_action",
    "as_index",
    "best_action",
    "best_value",
    "check_learner",
    "checks",
    "correct_next",
    "drawn_action",
    "expected_sarsa_target",
    "importance_ratio",
    "kernel",
    "mean_value",
    "move_table",
    "new_queue",
    "new_scale",
    "new_window",
    "note_weight",
    "off_policy_target",
    "optimal_values",
    "policy_matrix",
    "policy_values",
    "q_learning_target",
    "record",
    "relative_values",
    "reweighted",
    "sarsa_target",
    "separate_kernel",
    "settings",
    "shift",
    "td0_target",
    "update",
    "value_of_best",
    "weighted_value",
]


def __getattr__(name: str) -> object:
    if name not in _BUILT_ON_THESE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_BUILT_ON_THESE[name]), name)


def __dir__() -> list[str]:
    return __all__
