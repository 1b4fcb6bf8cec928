"""The commands that learn, and ``warm``. Each imports what it needs only once it runs."""

from functools import partial
from typing import Annotated

from typer import Argument, Option

from sarl.cli import console, flags
from sarl.cli.outputs import Outputs, saved_file
from sarl.support.errors import InputError, quietly

_USER_PART_HELP = "The run's {}, where it was your own: a saved run holds no code."
_WARM_STEPS = 2000


def train(
    env: flags.Source,
    learner: Annotated[
        str | None,
        flags.text_option(
            "NAME",
            "One of `sarl list learners`, or your own as FILE.py:NAME.  [default: q-learning; on "
            "features, sarsa-lambda]",
        ),
    ] = None,
    steps: flags.Steps = None,
    episodes: flags.Episodes = None,
    seed: flags.Seed = 0,
    gamma: flags.Gamma = None,
    step_size: Annotated[
        str | None,
        flags.text_option("SCHEDULE", 'Such as 0.1 or "1/n^0.7"; see `sarl list schedules`.'),
    ] = None,
    explore: Annotated[
        str | None,
        flags.text_option(
            "NAME", "One of `sarl list explorers`, or FILE.py:NAME.  [default: chosen for the task]"
        ),
    ] = None,
    epsilon: Annotated[
        str | None, flags.text_option("SCHEDULE", "The chance of a random action.")
    ] = None,
    initial: Annotated[
        str | None,
        flags.text_option("VALUE", "The first values: a number, a list or @FILE.  [default: 0]"),
    ] = None,
    average: Annotated[
        bool,
        Option("--average", help="Average the iterates. It may be followed by time or uniform."),
    ] = False,
    option: Annotated[
        list[str] | None,
        flags.text_option(
            "NAME=VALUE",
            "Any option of the learner or its explorer, such as lam=0.9 or policy=@FILE. "
            "Repeatable.",
        ),
    ] = None,
    features: flags.Features = None,
    env_arg: flags.EnvArgs = None,
    bins: flags.Bins = None,
    actions: flags.Actions = None,
    player: flags.Player = None,
    rewards: flags.Rewards = None,
    derive: flags.Derive = False,
    action_masks: flags.ActionMasks = None,
    time_limit: flags.EpisodeLimit = None,
    info: flags.Info = None,
    sampling: flags.Sampling = "trajectory",
    engine: flags.Engine = "auto",
    tolerance: flags.Tolerance = None,
    evaluate: flags.Evaluate = None,
    checkpoints: flags.Checkpoints = None,
    max_rows: Annotated[int, flags.count("Thin the logs past this many rows.")] = 1_000_000,
    out: flags.Out = None,
    no_save: flags.NoSave = False,
    report: flags.Report = None,
    save_every: flags.SaveEvery = None,
    force: flags.Force = False,
    json: flags.Json = False,
    verbose: flags.Verbose = False,
) -> None:
    """Train a learner, and say whether it converges.

    The run is saved, by default in a fresh folder under runs/. Ctrl-C stops early, and saves too.

    \b
    Examples:
      sarl train FrozenLake-v1 --steps 1e6 --out runs/lake --report
      sarl train FrozenLake-v1 --env-arg is_slippery=false --step-size "1/n^0.7"
      sarl train MountainCar-v0 --report
      sarl train my_env.py --derive --report
      sarl train Taxi --learner sarsa-lambda --option lam=0.9 --epsilon 0.1
      sarl train sarl/RandomWalk-v0 --learner td0 --gamma 1 --json
    """
    outputs = Outputs(out, report, save_every, force, json, verbose=verbose, save=not no_save)

    from sarl.cli.arguments import learner_of, levels_of, source_of
    from sarl.training.train import train as train_run

    source = source_of(env, env_arg, bins, actions, player, rewards)
    settings = learner_of(
        learner,
        explore,
        option,
        source,
        features=features,
        gamma=gamma,
        step_size=step_size,
        epsilon=epsilon,
        initial=initial,
        average=average or None,
    )
    work = partial(
        train_run,
        source,
        settings,
        steps,
        episodes=episodes,
        seed=seed,
        engine=engine,
        sampling=sampling,
        model="derive" if derive else None,
        action_masks=action_masks,
        time_limit=time_limit,
        levels=levels_of(source, actions),
        info=info or (),
        checkpoints=None if checkpoints is None else flags.numbers_of(checkpoints, "--checkpoints"),  # type: ignore[arg-type]
        max_rows=max_rows,
        evaluate=evaluate,
    )
    outputs.produce(work, tolerance, env)


def resume(
    run: flags.SavedRun,
    steps: flags.Steps = None,
    episodes: flags.Episodes = None,
    env: flags.OtherEnv = None,
    env_arg: flags.EnvArgs = None,
    bins: flags.Bins = None,
    actions: flags.Actions = None,
    player: flags.Player = None,
    rewards: flags.Rewards = None,
    tolerance: flags.Tolerance = None,
    evaluate: flags.Evaluate = None,
    out: flags.Out = None,
    no_save: flags.NoSave = False,
    report: flags.Report = None,
    save_every: flags.SaveEvery = None,
    force: flags.Force = False,
    json: flags.Json = False,
    verbose: flags.Verbose = False,
    learner: Annotated[
        str | None, flags.text_option("FILE.py:NAME", _USER_PART_HELP.format("learner"))
    ] = None,
    explore: Annotated[
        str | None, flags.text_option("FILE.py:NAME", _USER_PART_HELP.format("explorer"))
    ] = None,
    step_size: Annotated[
        str | None, flags.text_option("FILE.py:NAME", _USER_PART_HELP.format("step size"))
    ] = None,
    epsilon: Annotated[
        str | None, flags.text_option("FILE.py:NAME", _USER_PART_HELP.format("epsilon"))
    ] = None,
    features: flags.OwnFeatures = None,
) -> None:
    """Train a saved run for more steps or episodes.

    The saved run stays as it is, unless --out names its own folder.

    \b
    Examples:
      sarl resume runs/lake --steps 1e7 --out runs/lake
      sarl resume runs/lake --tolerance 0.01 --steps 1e9 --out runs/longer
    """
    outputs = Outputs(
        out, report, save_every, force, json, saved_file(run), verbose, save=not no_save
    )

    from sarl.cli.arguments import restored_learner, source_of, user_part
    from sarl.training.run import load
    from sarl.training.train import resume as resume_run

    saved = load(run, features=features and user_part(features))
    source = source_of(env, env_arg, bins, actions, player, rewards)
    code = {"step_size": step_size, "epsilon": epsilon, "features": features}
    restored = restored_learner(saved.learner, learner, explore, code)
    work = partial(
        resume_run, saved, steps, episodes=episodes, env=source, learner=restored, evaluate=evaluate
    )
    outputs.produce(work, tolerance, saved.name)


def warm(
    envs: Annotated[
        list[str] | None,
        Argument(metavar="[ENV]...", help="The environments to prepare.  [default: FrozenLake-v1]"),
    ] = None,
    learner: Annotated[
        list[str] | None,
        flags.text_option("NAME", "A learner to prepare. Repeatable.  [default: all]"),
    ] = None,
    bins: flags.Bins = None,
) -> None:
    """Compile now, so that nobody's first run has to wait.

    It is for the image of a course's machines. One environment with a table prepares them all.
    Set NUMBA_CACHE_DIR to a folder that the students' runs will use too.

    \b
    Examples:
      sarl warm
      sarl warm FrozenLake-v1 Blackjack-v1 --learner q-learning --learner sarsa
    """
    from sarl.cli.arguments import learner_of, source_of
    from sarl.gym.make import make_env
    from sarl.gym.solving import solve
    from sarl.learners.q_learning import QLearning
    from sarl.support.jit import eagerly
    from sarl.training.catalogue import explorers, learners
    from sarl.training.train import train as train_run

    chosen = {name: learner_of(name, None, None) for name in learner or ()}
    chosen = chosen or {name: cls() for name, cls in learners().items()}
    sources = {name: source_of(name, None, bins) for name in envs or ["FrozenLake-v1"]}
    with quietly(), eagerly():
        # Between them, these models need every part of the solver.
        train_run(make_env("sarl/Garnet-v0", {"n_states": 2000}), steps=_WARM_STEPS)
        lake = ["S" + "F" * 29, *["F" * 30] * 28, "F" * 29 + "G"]
        solve(make_env("FrozenLake-v1", {"desc": lake}))
        solve("Taxi", gamma=1)
        # A diagnosis tries other explorers before it advises one.
        for explorer in explorers().values():
            train_run("FrozenLake-v1", QLearning(explore=explorer()), _WARM_STEPS)
        for env, source in sources.items():
            for name, settings in chosen.items():
                try:
                    for engine in ("auto", "live"):
                        train_run(
                            source, settings, _WARM_STEPS, engine=engine, evaluate=1, checkpoints=1
                        )
                except InputError as error:
                    console.say(f"{name} on {env}: skipped, as {error}")
                else:
                    console.say(f"{name} on {env}: ready")
