"""Drawing played episodes, as a GIF or in a window."""

import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib.util import find_spec
from numbers import Real

import gymnasium
import numpy as np
from PIL import GifImagePlugin, Image, ImageChops

from sarl.gym import trust
from sarl.gym.adapt.inspection import accepts, layers
from sarl.gym.adapt.seeding import spare
from sarl.gym.adapt.wrapper import Adapted
from sarl.gym.model_env import ModelEnv
from sarl.support.atomic import replacing
from sarl.support.errors import InputError, InputTypeError, notify, quietly
from sarl.support.streams import GlobalStreams
from sarl.training.problem import Problem, from_recipe
from sarl.training.rollout import apart

MOST_FRAMES, MOST_PIXELS = 2000, 800
"""A GIF's length, and its longer side."""

NO_DISPLAY = 'no window can be opened here; write a GIF with video="run.gif" (--video run.gif)'

Screen = Callable[[np.ndarray], bool]
"""It takes a frame, and returns whether it wants more."""


@contextmanager
def gif(path: str | os.PathLike[str], fps: float) -> Iterator[Screen]:
    """Write each frame as it comes, so that only two are ever in memory."""
    delay = max(20, 10 * round(100 / fps))  # in ms; browsers slow down anything shorter
    last: Image.Image | None = None
    count = 0

    def write(image: Image.Image, box: tuple[int, int, int, int] | None, delay: int) -> None:
        # A GIF draws each frame over the last, so only what has changed is stored.
        box = box or (0, 0, 1, 1)
        part = image.crop(box).quantize(method=Image.Quantize.MAXCOVERAGE)
        if not stream.tell():
            stream.writelines(GifImagePlugin.getheader(part, info={"loop": 0})[0])
        options = {"duration": delay, "disposal": 1, "include_color_table": True}
        stream.writelines(GifImagePlugin.getdata(part, box[:2], **options))

    def add(frame: np.ndarray) -> bool:
        nonlocal last, count
        if (count := count + 1) > MOST_FRAMES:
            return False
        image = Image.fromarray(frame).convert("RGB")
        if last is None:
            image.thumbnail((MOST_PIXELS, MOST_PIXELS))
            write(image, (0, 0, *image.size), delay)
        else:
            image = image.resize(last.size)
            write(image, ImageChops.difference(image, last).getbbox(), delay)
        last = image
        return True

    with replacing(path) as stream:
        yield add
        if last is not None:
            write(last, None, 1000)  # a pause, before it begins again
        stream.write(b";")
    if count > MOST_FRAMES:
        notify(f"{path} holds only the first {MOST_FRAMES:,} frames; play fewer episodes or steps")


@contextmanager
def window(title: str, fps: float) -> Iterator[Screen]:
    """Show the frames in a window of matplotlib's. Closing it lets play finish unseen."""
    import matplotlib.pyplot as plt

    figure = plt.figure()
    try:
        if figure.canvas.required_interactive_framework is None or not figure.canvas.manager:
            raise InputError(NO_DISPLAY)
        figure.canvas.manager.set_window_title(title)
        axes = figure.add_axes((0, 0, 1, 1))
        axes.set_axis_off()

        def show(frame: np.ndarray) -> bool:
            if not plt.fignum_exists(figure.number):
                return False
            if axes.images:
                axes.images[0].set_data(frame)
            else:
                axes.imshow(frame, cmap="gray", vmin=0, vmax=255)
                figure.show()
            figure.canvas.draw_idle()
            figure.canvas.start_event_loop(1 / fps)
            return True

        yield show
    finally:
        plt.close(figure)


_PICTURE = "have render() return an RGB array"


@contextmanager
def showing(
    problem: Problem, video: str | os.PathLike[str] | None, render: bool
) -> Iterator[tuple[Problem, Callable[[gymnasium.Env], None]]]:
    """Yield the problem with an environment that draws, and what to call at each of its states."""
    if not isinstance(video, str | os.PathLike | None):
        raise InputTypeError(f'video is {video!r}; give the name of a file, such as "run.gif"')
    if video is not None and not os.fspath(video).lower().endswith(".gif"):
        raise InputError(f'the video "{video}" is not a GIF; give a name that ends in .gif')
    with ExitStack() as undo:
        env = _drawing(problem, video is not None, undo)
        # A Gymnasium environment in this mode draws at each step without being asked.
        by_itself = env.render_mode == "human" and not _takes_mode(env)
        first, outputs = _first_frame(env, problem.name, by_itself), []
        pictures = isinstance(first, np.ndarray) and first.ndim > 1
        fps = env.metadata.get("render_fps")
        fps = float(fps) if isinstance(fps, Real) and 0 < float(fps) < math.inf else 4.0
        if video is not None and not pictures:
            raise InputError(f"{problem.name} draws no picture to make a video of; {_PICTURE}")
        if video is not None:
            outputs.append(undo.enter_context(gif(video, fps)))
        if render and pictures:
            outputs.append(undo.enter_context(window(problem.name, fps)))

        def on_step(world: gymnasium.Env) -> None:
            if outputs:
                frame = _pixels(_rendered(world, problem.name), problem.name)
                outputs[:] = [output for output in outputs if output(frame)]
            elif not (pictures or by_itself) and (text := _rendered(world, problem.name)):
                print(text.getvalue() if hasattr(text, "getvalue") else text)

        yield replace(problem, env=env), on_step


def _drawing(problem: Problem, frames: bool, undo: ExitStack) -> gymnasium.Env:
    """Return the environment in the mode that suits, leaving the run's own as it was."""
    # Even one that sarl made may have been drawn at random, and not come out the same again.
    recipe = replace(problem, made_here=False).sound_recipe
    model = problem.model if problem.follows_model else None
    with quietly():
        env = from_recipe(recipe) if recipe else problem.environment()
    if model is not None and model.layout is not None:
        drawable = trust.layout(env) == model.layout and find_spec("pygame")
        if not (drawable or _is_users(env)):
            return ModelEnv(model, "rgb_array")
    offered = env.metadata.get("render_modes") or []
    wanted = ("rgb_array",) if frames else ("human", "rgb_array", "ansi")
    mode = next((candidate for candidate in wanted if candidate in offered), env.render_mode)
    if mode is None and _takes_mode(env):
        mode = wanted[0]
    if recipe:
        with quietly():
            env = from_recipe(recipe, render_mode=mode) if mode else env
        undo.callback(env.close)
        return env
    if mode == env.render_mode and apart(env, problem.name) is env:
        return env
    if (twin := spare(env)) is not None and mode == "human":
        undo.callback(twin.close)  # nobody else could close its window
    env = twin or apart(env, problem.name)
    for part in _parts(env):
        if hasattr(part, "__dict__") and not isinstance(part, gymnasium.Wrapper):
            undo.callback(vars(part).update, render_mode=getattr(part, "render_mode", None))
            vars(part)["render_mode"] = mode
    return env


def _parts(env: object) -> Iterator[object]:
    for _, layer in layers(env):
        yield layer
        if isinstance(layer, Adapted):
            yield from _parts(layer.inner)


def _is_users(env: gymnasium.Env) -> bool:
    """Return whether the drawing is neither Gymnasium's nor ours."""
    return not type(env.unwrapped).render.__module__.startswith(("gymnasium.", "sarl."))


def _takes_mode(env: gymnasium.Env) -> bool:
    """Return whether it draws when asked, as old gym's ``render(mode)`` does."""
    render = getattr(list(_parts(env))[-1], "render", None)
    return render is not None and accepts(render, "mode")


def _first_frame(env: gymnasium.Env, name: str, by_itself: bool) -> object:
    """Draw once, so that whatever is missing shows before any play."""
    with _explained(name), GlobalStreams(0):
        env.reset(seed=0)
        frame: object = None if by_itself else env.render()
    display = getattr(sys.modules.get("pygame"), "display", None)
    # With no display, SDL draws where nobody can see, and says nothing.
    unseen = by_itself and display and display.get_init() and display.get_driver() == "offscreen"
    if unseen and "SDL_VIDEODRIVER" not in os.environ:
        raise InputError(NO_DISPLAY)
    return frame


def _rendered(env: gymnasium.Env, name: str) -> object:
    with _explained(name):
        return env.render()


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except NotImplementedError:
        raise InputError(f"{name} cannot draw itself; {_PICTURE}") from None
    except Exception as error:
        missing = isinstance(error, gymnasium.error.DependencyNotInstalled | ImportError)
        if missing and "pygame" in str(error):
            raise InputError(
                f"{name} draws with pygame, which is not installed; run pip install pygame-ce, "
                "or install sarl with its extra, sarl[render]"
            ) from None
        raise InputError(
            f"drawing {name} failed with {error!r}; mend its render, or play it unseen"
        ) from error


def _pixels(frame: object, name: str) -> np.ndarray:
    """Return the frame as bytes. Floats of at most 1 are shares of full brightness."""
    pixels = np.asarray(frame)
    shaped = pixels.ndim >= 2 and pixels.shape[2:] in ((), (3,), (4,)) and pixels.size
    if not (shaped and pixels.dtype.kind in "buif" and np.isfinite(pixels).all()):
        raise InputError(f"{name} drew {frame!r:.60}; {_PICTURE} of shape (height, width, 3)")
    if pixels.dtype.kind in "bf" and pixels.max() <= 1:
        pixels = 255.0 * pixels
    return pixels if pixels.dtype == np.uint8 else pixels.clip(0, 255).astype(np.uint8)
