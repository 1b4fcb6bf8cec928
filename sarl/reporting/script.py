"""The Python that trains a run again."""

from collections.abc import Mapping

import sarl
from sarl.support.reach import is_ours
from sarl.training.data import RunData


def repeating_script(run: RunData) -> str:
    """Return Python that trains the same run again. What only its owner has is left as ``...``."""
    problem, learner = run.problem, run.learner
    recipe, model = problem.sound_recipe, problem.model
    classes = [type(learner), *map(type, filter(None, [learner.arguments().get("explore")]))]
    names = {cls.__name__ for cls in classes if hasattr(sarl, cls.__name__) and is_ours(cls)}
    names.add("train")
    imports, env = [], [f"env = ...  # {run.name!r}, as it was given"]
    arguments = [
        f"steps={run.steps:_}",
        f"seed={run.options.seed}",
        f"engine={run.options.engine!r}",
    ]
    if recipe is not None:
        imports = ["import gymnasium", *["import sarl_envs"] * recipe["id"].startswith("sarl/")]
        env = [f"env = gymnasium.make({recipe['id']!r}{_keywords(recipe['options'])})"]
        if recipe["binned"]:
            names.add("Binned")
            env.append(f"env = Binned(env{_keywords(recipe['binned'])})")
    if run.sampling != "trajectory":
        arguments.append(f"sampling={run.sampling!r}")
    if problem.masks or (recipe is not None and model is not None and not model.available.all()):
        arguments.append("action_masks=True")
    if problem.derived:
        arguments.append('model="derive"')
    elif model is not None and not problem.obeys:
        env.append("model = ...  # the one that was vouched for")
        arguments.append("model=model")
    if run.options.count_transitions and run.options.engine != "live" and not learner.average:
        arguments.append("count_transitions=True")
    imports.append(f"from sarl import {', '.join(sorted(names))}")
    training = f"run = train(env, learner, {', '.join(arguments)})"
    return "\n".join([*imports, "", *env, f"learner = {learner!r}", training])


def _keywords(options: Mapping[str, object]) -> str:
    # A saved file may hold any name, and this text is there to be pasted into Python.
    return "".join(
        f", {name}={value!r}" if name.isidentifier() else f", **{ {name: value}!r}"
        for name, value in options.items()
    )
