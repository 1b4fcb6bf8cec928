"""The commands that read a saved run."""

import sys
from contextlib import nullcontext, redirect_stdout
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sarl.cli import flags
from sarl.cli.console import say, say_json, tell
from sarl.cli.folders import PAGE
from sarl.cli.outputs import check_outputs, saved_file, short_summary
from sarl.support.errors import InputError


def report(
    run: flags.SavedRun,
    file: Annotated[
        Path | None,
        Argument(metavar="[FILE]", help="The page.  [default: report.html beside the run]"),
    ] = None,
    force: flags.Force = False,
    verbose: flags.Verbose = False,
) -> None:
    """Write a saved run's HTML page, and print its diagnosis.

    \b
    Examples:
      sarl report runs/lake
      sarl report runs/lake/run.sarl lake.html
    """
    from sarl.training.run import load

    if (run / "study.json").is_file():
        raise InputError(f"{run} holds a study, not one run; its page is {run / PAGE}")
    saved, page = load(run), file or saved_file(run).with_name(PAGE)
    _check_target(page, run, force)

    from sarl.diagnostics.diagnose import diagnose
    from sarl.reporting.page import write_page

    diagnosis = diagnose(saved)
    write_page(saved, diagnosis, page)
    tell(f"wrote {page}")
    say(str(diagnosis) if verbose else short_summary(saved, diagnosis, saved_file(run)))


def play(
    run: flags.SavedRun,
    episodes: Annotated[
        int | None, flags.count("Episodes to play.  [default: 1000, or 1 if shown]")
    ] = None,
    seed: flags.Seed = 0,
    gamma: Annotated[float, Option(metavar="G", help="The discount of the returns.")] = 1.0,
    max_steps: Annotated[
        int | None, flags.count("Cut episodes here.  [default: the time limit; 1000 if endless]")
    ] = None,
    opponent: Annotated[
        str | None,
        Option(
            metavar="WHO", help="In a game: random, best, human, or a saved run.  [default: random]"
        ),
    ] = None,
    second: Annotated[bool, Option("--second", help="In a game, the agent moves second.")] = False,
    env: flags.OtherEnv = None,
    env_arg: flags.EnvArgs = None,
    bins: flags.Bins = None,
    actions: flags.Actions = None,
    player: flags.Player = None,
    rewards: flags.Rewards = None,
    features: flags.OwnFeatures = None,
    video: Annotated[Path | None, Option(metavar="FILE", help="Write the play as a GIF.")] = None,
    render: Annotated[bool, Option("--render", help="Show the play in a window.")] = False,
    force: flags.Force = False,
    json: flags.Json = False,
) -> None:
    """Follow a saved run's policy, and print its mean return.

    \b
    Examples:
      sarl play runs/lake --episodes 10000
      sarl play runs/lake --video lake.gif
      sarl play runs/nim --opponent human
      sarl play runs/lake --env FrozenLake-v1 --env-arg is_slippery=false
    """
    from sarl.cli.arguments import source_of, user_part
    from sarl.training.play import play as play_policy
    from sarl.training.run import data_of, load

    saved = load(run, features=features and user_part(features))
    source = source_of(env, env_arg, bins, actions, player, rewards)
    if source is None and data_of(saved).problem.log is not None:
        raise InputError(f"{saved.name} is a log, with no environment to play on; add --env")
    if video is not None:
        _check_target(video, run, force)
    # An environment may print, which only a person who plays it wants among the results.
    with nullcontext() if opponent == "human" and not json else redirect_stdout(sys.stderr):
        score = play_policy(
            saved,
            source,
            episodes=episodes,
            seed=seed,
            gamma=gamma,
            max_steps=max_steps,
            video=video,
            render=render,
            opponent=opponent,
            first=not second,
        )
    if video is not None:
        tell(f"wrote {video}")
    if json:
        say_json({name: getattr(score, name) for name in ("mean", "standard_error", "episodes")})
    elif data_of(saved).problem.is_game and score.episodes:
        won, lost = (int((sign * score.returns > 0).sum()) for sign in (1, -1))
        drawn = score.episodes - won - lost
        say(f"the agent won {won:,}, drew {drawn:,} and lost {lost:,}: {score}")
    else:
        say(str(score))


def export(
    run: flags.SavedRun,
    file: Annotated[Path, Argument(metavar="FILE", help="The file to write.")],
    format: flags.Format = None,
    n_states: flags.NStates = None,
    first_state: flags.FirstState = None,
    force: flags.Force = False,
) -> None:
    """Write a saved run's values and policy, or its weights if it has no list of states.

    \b
    Examples:
      sarl export runs/lake lake.csv
      sarl export runs/log answer.policy --n-states 50000
    """
    from sarl.files.export import export as export_result
    from sarl.training.run import load

    saved = load(run)
    _check_target(file, run, force)
    export_result(saved, file, format, n_states=n_states, first_state=first_state, force=force)
    tell(f"wrote {file}")


def _check_target(file: Path, run: Path, force: bool) -> None:
    if file.resolve() == saved_file(run).resolve():
        raise InputError(f"{file} is the saved run itself; give another name")
    check_outputs([file], force)
