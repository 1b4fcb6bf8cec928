"""Running a student's file or notebook for its answer, past the parts that fail or take long."""

import _thread
import ast
import json
import re
import runpy
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import gymnasium

from sarl.files.text import read_text
from sarl.grading.recording import StopTraining, patched_make
from sarl.grading.result import raised
from sarl.gym.make import make_env
from sarl.support.errors import InputError

CODE = (".py", ".ipynb")
_MODULE = "submission"
_DRAWING = (
    "matplotlib matplotlib.pyplot matplotlib.animation matplotlib.cm matplotlib.colors "
    "matplotlib.patches matplotlib.ticker mpl_toolkits mpl_toolkits.mplot3d pylab seaborn IPython "
    "IPython.display tqdm tqdm.auto tqdm.notebook tqdm.autonotebook"
)
_DEFINITIONS = (ast.FunctionDef, ast.ClassDef, ast.Import, ast.ImportFrom)
_ASSIGNMENTS = (ast.Assign, ast.AnnAssign, ast.AugAssign)
_RESTARTS = re.compile(r"(os\.kill|os\._exit|exit|quit|.*\.do_shutdown)\(")
_MAKE = gymnasium.make


class Program(NamedTuple):
    """A file's statements, each with the file and the cell that it stands in."""

    path: Path
    statements: list[tuple[ast.stmt, str]]
    broken: list[tuple[int, str, str]]
    """Each cell that is not Python: the number of statements before it, its text and its error."""

    def lost(self, name: str | None) -> list[str]:
        """Return the error of each broken cell that may hold the answer, or a later version."""
        form = rf"^((def|class) {name or ''}|{name or '(?!)'}\b.*=)"
        return [
            error
            for place, cell, error in self.broken
            if re.search(form, cell, re.MULTILINE)
            and not any(str(name) in _bound(later) for later, _ in self.statements[place:])
        ]

    def names(self) -> set[str]:
        """Return the names that the file defines itself, and does not merely import."""
        return {name for statement, _ in self.statements for name in _bound(statement)}

    def defines(self, name: str) -> bool:
        """Return whether the name is that of a function or a class."""
        return any(getattr(statement, "name", None) == name for statement, _ in self.statements)


def _bound(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        yield node.name
        yield from (n for part in ast.walk(node) if type(part) is ast.Global for n in part.names)
    elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        yield node.id
    else:
        for child in ast.iter_child_nodes(node):
            yield from _bound(child)


def read(path: Path) -> Program:
    """Return the statements of a Python file or a notebook."""
    text, notebook = read_text(path), path.suffix.lower() == ".ipynb"
    program = Program(path, [], [])
    for number, cell in enumerate(_cells(path, text) if notebook else [text], 1):
        where = f"{path.name}, cell {number}" if notebook else path.name
        try:
            program.statements.extend((statement, where) for statement in _parsed(cell, where))
        except (SyntaxError, ValueError) as error:
            if not notebook:
                raise InputError(f"{path.name} is not valid Python 3 ({raised(error)})") from None
            program.broken.append((len(program.statements), cell, raised(error)))
    return program


def _cells(path: Path, text: str) -> list[str]:
    try:
        return ["".join(c["source"]) for c in json.loads(text)["cells"] if c["cell_type"] == "code"]
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{path.name} is not a Jupyter notebook") from None


def _parsed(cell: str, where: str) -> list[ast.stmt]:
    try:
        return ast.parse(cell, where).body
    except SyntaxError as error:
        try:
            from IPython.core.inputtransformer2 import TransformerManager
        except ImportError:
            if not re.search(r"(?m)^\s*(\w+\s*=\s*)?[%!]", cell):
                raise error from None
            needs = 'if it has magics, they need pip install "sarl[notebooks]"'
            raise InputError(f"{where} is not plain Python ({raised(error)}); {needs}") from None
        return _Magics().visit(ast.parse(TransformerManager().transform_cell(cell), where)).body


class _Magics(ast.NodeTransformer):
    """Puts Python in the place of the magics that define something. The others do nothing."""

    def visit_Expr(self, node: ast.Expr) -> object:
        return self._meaning(node.value) or node

    def visit_Assign(self, node: ast.Assign) -> object:
        if (meaning := self._meaning(node.value)) and isinstance(meaning[0], ast.Expr):
            node.value = meaning[0].value
        return node

    def _meaning(self, call: ast.expr) -> list[ast.stmt]:
        if not (isinstance(call, ast.Call) and ast.unparse(call).startswith("get_ipython().run_")):
            return []
        magic, line, *cell = (ast.literal_eval(argument) for argument in call.args)
        file = (line.split() or [""])[-1]
        if magic in ("time", "capture", "prun"):
            return _parsed(cell[0] if cell else line, "<magic>")
        if magic == "add_to" and cell and file.isidentifier():  # of the package jdc
            (extended,) = ast.parse(f"class {file}({file}): pass").body
            vars(extended)["body"] = _parsed(cell[0], "<magic>")
            return [extended]
        if magic in ("writefile", "file") and cell:
            mode = "a" if line.startswith(("-a", "--append")) else "w"
            return ast.parse(f"_ = open({file!r}, {mode!r}, -1, 'utf-8').write({cell[0]!r})").body
        return ast.parse(f"_ = globals().update(__run__({file!r}))").body if magic == "run" else []


class _NullModule(ModuleType):
    """Stands in for whatever draws, so that no window opens and no time goes to it."""

    items: Iterable[object] | None = None

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        return {"tqdm": _bar, "trange": lambda *n, **_: _bar(range(*n))}.get(name, self)

    def _itself(self, *_: object, **__: object) -> object:
        return self

    __call__ = __getitem__ = __setitem__ = __enter__ = _itself

    def __exit__(self, *_: object) -> None:
        pass

    def __iter__(self) -> object:
        return iter((self, self) if self.items is None else self.items)


def _bar(iterable: Iterable[object] = (), *_: object, **__: object) -> _NullModule:
    bar = _NullModule("tqdm")
    bar.items = iterable
    return bar


class _Late(BaseException):
    """Ends a statement whose time is up."""


@contextmanager
def _limited(seconds: float) -> Iterator[None]:
    def stop(*_: object) -> None:
        if running:
            raise _Late

    running, timer = True, threading.Timer(seconds, _thread.interrupt_main)
    signal.signal(signal.SIGINT, stop)
    timer.start()
    try:
        yield
    finally:
        running = False
        timer.cancel()


def _definitions(body: Iterable[ast.stmt]) -> list[ast.stmt]:
    """Return the imports, definitions and assignments, also those under ``if`` and ``try``."""
    kept: list[ast.stmt] = []
    for statement in body:
        if isinstance(statement, ast.If | ast.Try):
            for part in (statement, *getattr(statement, "handlers", ())):
                part.body = _definitions(part.body) or ast.parse("pass").body
            statement.orelse = _definitions(statement.orelse)
        if isinstance(statement, (ast.If, ast.Try, *_DEFINITIONS, *_ASSIGNMENTS)):
            kept.append(statement)
    return kept


def _is_aside(statement: ast.stmt, program: Program) -> bool:
    """Return whether this is the student's own check, or restarts a notebook's kernel."""
    text = ast.unparse(statement) if isinstance(statement, ast.Expr) else ""
    return "sarl.grade(" in text or bool(_RESTARTS.match(text) and program.path.suffix != ".py")


def _last_use(program: Program, name: str) -> int:
    """Return how many statements reach the last that uses the name, or a function that does."""
    names, count = {name}, 0
    for place, (statement, _) in enumerate(program.statements, 1):
        if any(getattr(node, "id", None) in names for node in ast.walk(statement)):
            count = place
            names.add(getattr(statement, "name", name))
    return count


def load(
    program: Program, whole: bool, name: str | None, seconds: float
) -> tuple[dict[str, object], list[str]]:
    """Return the file's variables, and a line on each statement that failed.

    A ``whole`` program runs up to the last use of the name. Otherwise only its definitions and
    assignments run. The assignments then share the seconds, and none may step an environment.
    """
    sys.modules.update({drawing: _NullModule(drawing) for drawing in _DRAWING.split()})
    module = sys.modules[_MODULE] = ModuleType("__main__" if whole else _MODULE)
    variables, null, made = vars(module), _NullModule("IPython"), list[gymnasium.Env]()
    variables.update(__file__=str(program.path), __run__=_run, get_ipython=null, display=null)
    sys.argv, skipped, futures = [program.path.name], [], list[ast.stmt]()
    sys.path.insert(0, str(program.path.parent))

    def stop(*_: object) -> None:
        raise StopTraining

    def make(env_id: str, **options: object) -> gymnasium.Env:
        made.append(env := _newest(env_id, **options))
        vars(env).update({} if whole else {"step": stop})
        return env

    count = _last_use(program, name) if whole and name else None
    with patched_make(make):
        for statement, where in program.statements[:count]:
            if not (whole or _definitions([statement])) or _is_aside(statement, program):
                continue
            futures += [statement] * (getattr(statement, "module", None) == "__future__")
            timed, began = not (whole or isinstance(statement, _DEFINITIONS)), time.monotonic()
            try:
                code = compile(ast.Module([*futures, statement], []), where, "exec", 0, True)
                with _limited(max(seconds / 3, 0.05) if timed else threading.TIMEOUT_MAX):
                    exec(code, variables)
            except MemoryError:
                raise
            except (StopTraining, _Late):
                skipped.append(f"{where}, line {statement.lineno} was cut short")
            except (Exception, SystemExit) as error:
                if whole and isinstance(error, SystemExit):
                    break
                skipped.append(f"{where}, line {statement.lineno} raised {raised(error)}")
            seconds -= timed * (time.monotonic() - began)
    for env in made:
        vars(env).pop("step", None)
    return variables, skipped


def _run(file: str) -> dict[str, object]:
    return {name: value for name, value in runpy.run_path(file).items() if name[:2] != "__"}


def _newest(env_id: str, **options: object) -> gymnasium.Env:
    """Return ``gymnasium.make`` of the id's newest version, with no window."""
    options.pop("render_mode", None)
    known = env_id if env_id in gymnasium.registry else re.sub(r"-v\d+$", "", env_id)
    with patched_make(_MAKE), warnings.catch_warnings(action="ignore"):
        return make_env(known, options)
