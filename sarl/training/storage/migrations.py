"""Bringing a run that an earlier release saved up to the present format.

This is the only module that knows how earlier formats differed. docs/saved-runs.md lists how.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from sarl.extend.parts import Learner, plain
from sarl.learners.memory.window import WAITING
from sarl.training.data import RunData
from sarl.training.evaluate import ModelEvaluator, exact_return
from sarl.training.history import CHECKPOINT, SINCE_FORMAT_1
from sarl.training.returns import is_cheap, regret_of

Json = dict[str, object]

# Format 1 has no flag for bins, but gave this reason where it could give no recipe.
_BINNED_IN_1 = "the wrapper Binned changes what the environment gives or takes"
_WITH_RATIOS = ("td0", "n-step-td", "td-lambda", "custom-prediction")


def upgrade(header: Json, arrays: dict[str, np.ndarray]) -> None:
    """Change the header and the arrays in place. ``format_version`` stays the file's own."""
    for step in (_from_1, _from_2)[cast(int, header["format_version"]) - 1 :]:
        step(header, arrays)


def _from_1(header: Json, arrays: dict[str, np.ndarray]) -> None:
    problem = cast(Json, header["problem"])
    bins = problem["recipe"] and cast(Json, problem["recipe"])["binned"]
    binned = bool(bins) or problem["reason"] == _BINNED_IN_1
    _fill(problem, bins=bins, binned=binned, whole_numbers=False, derived=False, judged=False)
    _fill(header["streams"], own=None)
    _fill(header["log"], metrics=[], at_switches=[])
    predicts = "explore" not in cast(Json, header["learner"])
    _fill(header, overruled=False, theory={"predicts": predicts})
    unknown = (math.nan,) * len(SINCE_FORMAT_1)
    arrays["history"] = np.array(
        [(*row, *unknown) for row in arrays["history"].tolist()], CHECKPOINT
    )


def _from_2(header: Json, arrays: dict[str, np.ndarray]) -> None:
    problem = cast(Json, header["problem"])
    _fill(problem, time_limit=None, observe=None, action_class=None)
    _fill(problem, continuous=False, levels=None, tagged=False)
    _fill(header["options"], info=[])
    if cast(Json, header["learner"])["name"] == "monte-carlo":
        _fill(header["learner"], weighted=True)
    was_markov = problem["source"] is not None and not problem.get("looks_like")
    _fill(header, withdrawn=was_markov and not header["model_stands"])
    if cast(Json, header["learner"])["name"] in _WITH_RATIOS:
        _fill(header["learner"], scale_ratios=False)
    for name, steps in arrays.items():
        if steps.dtype.names == ("state", "action", "reward", "target"):  # of a Window
            arrays[name] = np.array([(*step, 1.0) for step in steps.tolist()], WAITING)


def _fill(fields: object, **defaults: object) -> None:
    for name, value in defaults.items():
        cast(Json, fields).setdefault(name, value)


def completed(run: RunData) -> RunData:
    """Give a run of format 1 the returns and the regret that its model and its history allow."""
    if run.format_version > 1 or run.model is None or run.problem.log is not None or not run.steps:
        return run
    evaluator, history = ModelEvaluator(run.problem, run.learner, run.model), run.log.copy()
    for number, cells in history.cell_rows.items():
        if history.state_stride == 1 and is_cheap(run.model):
            table = run.answer.copy()
            table.ravel()[cells["cell"]] = cells["value"]
            history.amend(number, **exact_return(evaluator.return_of(table.argmax(axis=1))))
    history.amend(-1, **exact_return(evaluator.return_of(run.answer.argmax(axis=1))))
    for number, row in enumerate(run.checkpoints if run.sampling == "trajectory" else ()):
        # The reward of an episode in progress was saved for the last step only.
        clock = run.arrays["agent.clocks"][0]
        unfinished = float(clock["episode_reward"]) if row["step"] == run.steps else math.nan
        counts = int(row["step"]), int(row["episode"]), float(row["finished_reward"])
        history.amend(number, regret=regret_of(run.model, *counts, unfinished))
    return replace(run, log=history)


def described_like(saved: Mapping[str, object], learner: Learner, version: int) -> Json:
    """Return the learner as a file of this version would have described it, to compare the two."""
    described = learner.describe()
    for name in described.keys() - saved.keys():
        # An argument that came later is at its default in a run that does not name it.
        if name != "class" and described[name] == plain(getattr(type(learner), name, None)):
            del described[name]
    if version == 1:
        # It named a user's subclass after the parent, and did not record the class.
        for fields, part in ((described, learner), (described.get("explore"), learner.behaviour)):
            if isinstance(fields, dict) and fields.pop("class", None):
                names = ((vars(cls).get("name"), cls.__name__) for cls in type(part).__mro__)
                inherited = (name for name, default in names if name not in (None, default))
                fields["name"] = next(inherited, type(part).__name__)
    return described
