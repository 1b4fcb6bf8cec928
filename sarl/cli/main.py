"""The ``sarl`` command."""

import atexit
import gc
import os
import re
import sys
from collections.abc import Callable, Sequence
from typing import Annotated

import typer
from typer.core import TyperCommand

from sarl import __version__
from sarl.cli import grade, listing, saved, solve, study, train, tune
from sarl.cli.advice import TYPED, Typed
from sarl.cli.console import guarded, lost_output, say
from sarl.support.spelling import spell_out_on

COMMANDS: dict[str, Callable[..., None]] = {
    "train": train.train,
    "tune": tune.tune,
    "solve": solve.solve,
    "resume": train.resume,
    "report": saved.report,
    "play": saved.play,
    "export": saved.export,
    "compare": study.compare,
    "study": study.study,
    "handout": grade.handout,
    "grade": grade.grade,
    "warm": train.warm,
    "list": listing.list_choices,
}
_USUAL_NAMES = dict.fromkeys(("--lr", "--learning-rate", "--alpha"), "--step-size")
_USUAL_NAMES["--discount"] = "--gamma"
_HOME = re.compile(rf"^((?:--[\w-]+=)?)~(?=[/{re.escape(os.sep)}]|$)")


class _Remembered(TyperCommand):
    """Keeps the words that were typed, so that advice can repeat them."""

    # The base names Click's Context, which newer versions of Typer keep private.
    def parse_args(self, ctx: typer.Context, args: list[str]) -> list[str]:  # type: ignore[override]
        # A shell leaves the ~ of --out=~/a alone.
        args = [_HOME.sub(lambda m: m[1] + os.path.expanduser("~"), word) for word in args]
        for flag in _USUAL_NAMES.keys() & {word.partition("=")[0] for word in args}:
            if any(_USUAL_NAMES[flag] in parameter.opts for parameter in self.params):
                ctx.fail(f"No such option: {flag}; sarl calls it {_USUAL_NAMES[flag]}")
        words, rest = list(args), super().parse_args(ctx, args)
        TYPED.set(Typed(str(self.name), words, ctx.params))
        return rest


class _OptionalValues(_Remembered):
    """Lets ``--report`` and ``--average`` stand alone, or take a page and a kind of average."""

    def parse_args(self, ctx: typer.Context, args: list[str]) -> list[str]:  # type: ignore[override]
        words = list(args)
        for i, word in enumerate(args[: args.index("--") if "--" in args else None]):
            following = "".join(args[i + 1 : i + 2]).lower()
            if word == "--report" and not following.endswith((".html", ".htm")):
                words[i : i + 1] = ["--report="]
            elif self.name == "train" and word.startswith("--average="):
                words[i] = f"--option={word[2:]}"
            elif self.name == "train" and word == "--average":
                from sarl.extend.parts import AVERAGES

                if following in AVERAGES:
                    words[i : i + 2] = ["--option", f"average={following}"]
        return super().parse_args(ctx, words)


# Plain help is quick to print, and its examples can be pasted.
app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _name, _command in COMMANDS.items():
    app.command(_name, cls=_OptionalValues if _name in ("train", "resume") else _Remembered)(
        guarded(_command)
    )


def _show_version(asked: bool) -> None:
    if asked:
        say(f"sarl {__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Tabular reinforcement learning, with a verdict on whether it converges.

    \b
    Examples:
      sarl train FrozenLake-v1 --steps 1000000 --out runs/lake
      sarl report runs/lake
      sarl solve CliffWalking --gamma 1
      sarl train --help
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with its code."""
    if arguments is None:
        # The process is ours. Most of a short run goes to imports, whose objects are no garbage,
        # so look for cycles seldom, and not among those that are left at exit.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    spell_out_on(sys.stdout)
    spell_out_on(sys.stderr)
    try:
        app(arguments, prog_name="sarl")
    except OSError as error:  # from printing the help; commands deal with their own
        sys.exit(lost_output(error).exit_code)
