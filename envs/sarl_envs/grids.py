"""Grids: any that you draw, and those of the books. Options are those of `grid_model`."""

from collections.abc import Iterable
from typing import ClassVar, Unpack

from sarl.gym.model_env import ModelEnv
from sarl.mdp.grid import Drawing, GridRules, StepRules, changing_grid
from sarl.support import checks


class Grid(ModelEnv):
    """A grid from a text map.

    Args:
        map: the rows, as one text or a list. ``S`` is a start, ``G`` a goal, ``#`` a wall, ``H`` a
            hole, ``X`` a forbidden square and ``.`` an open one.
        changes: pairs (n, map), each a map that takes over once n steps have been taken.
        options: rewards and moves, such as ``step_reward``, ``slip`` and ``wind``. The manual's
            page "Draw a grid" lists them.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/Grid-v0", map="S.#\\n..G").unwrapped
    >>> print(env.describe(1))
    S @ #
    . . G
    """

    # gymnasium.make reads the modes from the class.
    metadata = {**ModelEnv.metadata, "render_modes": ["ansi", "rgb_array"]}  # noqa: RUF012

    def __init__(
        self,
        map: Drawing = ("...G", ".#.H", "S..."),
        render_mode: str | None = None,
        *,
        changes: Iterable[tuple[int, Drawing]] = (),
        **options: Unpack[GridRules],
    ) -> None:
        super().__init__(changing_grid(map, changes, **options), render_mode)

    def describe(self, state: int) -> str:
        layout = self.model.at(self.steps_taken).layout
        assert layout is not None
        board = [list(row) for row in layout.rows]
        row, column = layout.squares[state]
        board[row][column] = "@"
        return "\n".join(" ".join(row) for row in board)


class _BookOptions(GridRules, total=False):
    map: Drawing
    changes: Iterable[tuple[int, Drawing]]


class _ZhaoOptions(StepRules, total=False):
    map: Drawing


class _BookGrid(Grid):
    """A map and options from a book. Any of them can be given anew."""

    book: ClassVar[_BookOptions]

    def __init__(self, render_mode: str | None = None, **options: Unpack[_BookOptions]) -> None:
        super().__init__(render_mode=render_mode, **self.book | options)


class ZhaoGrid(_BookGrid):
    """The 5×5 grid of Zhao, Mathematical Foundations of Reinforcement Learning. γ = 0.9.

    The actions are up, right, down, left and stay. The edge and forbidden squares pay −1, the
    target pays 1, and the task never ends.

    Args:
        episodic: gives the task of Figures 7.2 and 7.3. It ends at the target, which pays 0; the
            edge and forbidden squares pay −10, and other steps −1.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/ZhaoGrid-v0", forbidden_reward=-10).unwrapped
    >>> env.model
    <MDP "Zhao's grid": 25 states, 5 actions, 125 outcomes>
    """

    book: ClassVar[_BookOptions] = {
        "map": ("S....", ".XX..", "..X..", ".XGX.", ".X..."),
        "wall_reward": -1,
        "stay": True,
        "gamma": 0.9,
        "name": "Zhao's grid",
    }

    def __init__(
        self,
        episodic: bool = False,
        render_mode: str | None = None,
        **options: Unpack[_ZhaoOptions],
    ) -> None:
        if checks.flag("episodic", episodic):
            costs: _ZhaoOptions = {"goal_reward": 0, "step_reward": -1, "forbidden_reward": -10}
            options = costs | {"wall_reward": -10} | options
        super().__init__(render_mode, episodic=episodic, **options)


class Gridworld(_BookGrid):
    """A 5×5 grid where any action in (0, 1) pays 10 and any in (0, 3) pays 5, each with a jump.

    The edge pays −1, γ = 0.9, and the task never ends. Sutton and Barto (2018), Example 3.5.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/Gridworld-v0").unwrapped
    >>> env.model.expected_reward[1].tolist()
    [10.0, 10.0, 10.0, 10.0]
    """

    book: ClassVar[_BookOptions] = {
        "map": (".....",) * 5,
        "jumps": (((0, 1), (4, 1), 10), ((0, 3), (2, 3), 5)),
        "wall_reward": -1,
        "gamma": 0.9,
        "name": "Gridworld",
    }


class SmallGridworld(_BookGrid):
    """A 4×4 grid that ends in two opposite corners. Every step pays −1, and γ = 1.

    Sutton and Barto (2018), Example 4.1.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/SmallGridworld-v0").unwrapped
    >>> env.model.terminal.nonzero()[0].tolist()
    [0, 15]
    """

    book: ClassVar[_BookOptions] = {
        "map": ("G...", "....", "....", "...G"),
        "step_reward": -1,
        "goal_reward": -1,
        "gamma": 1.0,
        "name": "Small gridworld",
    }


class WindyGrid(_BookGrid):
    """A 7×10 grid whose middle columns push upwards. Every step pays −1, and γ = 1.

    Sutton and Barto (2018), Example 6.5. Its exercises use ``king_moves``, ``stay`` and ``gusts``.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/WindyGrid-v0", king_moves=True, stay=True).unwrapped
    >>> env.action_space
    Discrete(9)
    """

    book: ClassVar[_BookOptions] = {
        "map": ("..........",) * 3 + ("S......G..",) + ("..........",) * 3,
        "wind": (0, 0, 0, 1, 1, 1, 2, 2, 1, 0),
        "step_reward": -1,
        "goal_reward": -1,
        "gamma": 1.0,
        "name": "Windy grid",
    }


class DynaMaze(_BookGrid):
    """A 6×9 maze that pays 1 at the goal, with γ = 0.95. Sutton and Barto (2018), Example 8.1.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/DynaMaze-v0").unwrapped
    >>> env.observation_space
    Discrete(47)
    """

    book: ClassVar[_BookOptions] = {
        "map": (".......#G", "..#....#.", "S.#....#.", "..#......", ".....#...", "........."),
        "gamma": 0.95,
        "name": "Dyna maze",
    }


class FourByThree(_BookGrid):
    """Russell and Norvig's 4×3 world, which pays for being in a square. γ = 1.

    An open square pays −0.04, the goal 1 and the hole −1, each of these two in one last step. A
    move turns aside with probability 0.2. Artificial Intelligence: A Modern Approach, §17.1.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/FourByThree-v0").unwrapped
    >>> env.model.expected_reward[:4, 0].round(2).tolist()
    [-0.04, -0.04, -0.04, 1.0]
    """

    book: ClassVar[_BookOptions] = {
        "map": ("...G", ".#.H", "S..."),
        "pay": "state",
        "slip": 0.2,
        "step_reward": -0.04,
        "hole_reward": -1,
        "gamma": 1.0,
        "name": "4×3 world",
    }


class ExitGrid(_BookGrid):
    """The same world as Berkeley's CS188 sets it. γ = 0.9.

    The goal and the hole offer only action 4, "exit", which pays 1 or −1 and ends the episode. The
    course's noise is ``slip``, its living reward ``step_reward``, and its discount ``gamma``.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/ExitGrid-v0").unwrapped
    >>> env.model.available[3].tolist()
    [False, False, False, False, True]
    """

    book: ClassVar[_BookOptions] = {
        **FourByThree.book,
        "pay": "exit",
        "step_reward": 0,
        "gamma": 0.9,
        "name": "Exit grid",
    }


def _maze(wall: str) -> tuple[str, ...]:
    return ("........G", ".........", ".........", wall, ".........", "...S.....")


class BlockingMaze(Grid):
    """A 6×9 maze whose gap moves from the right to the left after ``change_at`` steps. γ = 0.95.

    The goal pays 1, and the shortest path grows from 10 steps to 16. Sutton and Barto (2018),
    Example 8.2.

    Args:
        change_at: the steps before the wall changes, counted across episodes.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/BlockingMaze-v0").unwrapped
    >>> env.model.at(1001).layout.rows[3]
    '.########'
    """

    def __init__(
        self, change_at: int = 1000, render_mode: str | None = None, **options: Unpack[GridRules]
    ) -> None:
        changes = [(checks.whole("change_at", change_at), _maze(".########"))]
        rules: GridRules = {"gamma": 0.95, "name": "Blocking maze", **options}
        super().__init__(_maze("########."), render_mode, changes=changes, **rules)


class ShortcutMaze(Grid):
    """A 6×9 maze in which a second gap opens, on the right, after ``change_at`` steps. γ = 0.95.

    The goal pays 1, and the shortest path falls from 16 steps to 10. Sutton and Barto (2018),
    Example 8.3.

    Args:
        change_at: the steps before the wall changes, counted across episodes.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/ShortcutMaze-v0").unwrapped
    >>> env.model.at(3001).layout.rows[3]
    '.#######.'
    """

    def __init__(
        self, change_at: int = 3000, render_mode: str | None = None, **options: Unpack[GridRules]
    ) -> None:
        changes = [(checks.whole("change_at", change_at), _maze(".#######."))]
        rules: GridRules = {"gamma": 0.95, "name": "Shortcut maze", **options}
        super().__init__(_maze(".########"), render_mode, changes=changes, **rules)
