"""Running a function in a child process, with limits on time and memory. It is no sandbox.

The child cannot reach the terminal, and whatever it changes in memory is lost with it. It ends,
with every process that it has started, when the parent closes it or dies.

On Linux it is a fork, which starts at once. Elsewhere it is a fresh interpreter, which gets the
job by cloudpickle, and so neither runs the user's script again nor needs a ``__main__`` guard.
"""

import faulthandler
import gc
import importlib
import io
import json
import marshal
import math
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from itertools import islice
from pathlib import Path
from types import CodeType
from typing import Generic, NamedTuple, NoReturn, Self, TypeVar, cast

import psutil

from sarl.support.user_files import send_running_modules_by_value

T = TypeVar("T")

Send = Callable[[object], None]
"""What a job is given, to send messages to the parent. Results and messages must pickle."""

FORK = sys.platform == "linux" and os.environ.get("SARL_FORK") != "0"
"""Whether to fork. Windows cannot, and macOS may crash. ``SARL_FORK=0`` tries their way."""

_POLL = 0.003  # seconds between the parent's looks at its children
_WATCH = 0.1  # seconds between looks at another process, which are slow on Windows and macOS
_START = 120.0  # seconds for a fresh interpreter's imports, which do not count against the limit
_GRACE = 1.0  # seconds for a child to report its own time-out
_HEADER = 8  # bytes that give the length of a message
# On Windows: out of reach of Ctrl-C, and with no window of its own, even if started from IDLE.
_APART = sum(
    getattr(subprocess, f"CREATE_{flag}", 0) for flag in ("NEW_PROCESS_GROUP", "NO_WINDOW")
)
_MAIN = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    "from sarl.support.child import _serve_pickled; _serve_pickled(*sys.argv[2:])"
)


class Limits(NamedTuple):
    """What a job may use. Memory, beyond what it starts with, and each file are in megabytes."""

    seconds: float = math.inf
    memory: float = math.inf
    file_size: float = math.inf


class ChildError(Exception):
    """The job did not run to its end. Running out of memory is a plain MemoryError."""


class TimedOut(ChildError):
    """The time ran out. ``stack`` has the file and line of each call then open, if known."""

    def __init__(self, stack: Iterable[tuple[str, int]] = ()) -> None:
        self.stack = list(stack)
        super().__init__(self.stack)


class Died(ChildError):
    """The process ended with no result, as after a crash or ``os._exit``."""


class NotPicklable(ChildError):
    """The job could not be copied to a fresh interpreter, or its result could not be sent back."""


class Child(Generic[T]):
    """A job in a process of its own, which runs from entering a ``with`` block to leaving it.

    Args:
        job: It is called with a function that sends a message to the parent.
        limits: What it may use.
        scratch: Run it in an empty folder, which is removed afterwards.
        imports: Modules that it may need. Those that are installed are imported before its time
            starts, as that takes seconds on some laptops.
    """

    def __init__(
        self,
        job: Callable[[Send], T],
        limits: Limits | None = None,
        *,
        scratch: bool = False,
        imports: Sequence[str] = (),
    ) -> None:
        self._job, self._limits = job, limits or Limits()
        self._scratch, self._imports = scratch, imports
        self._process: psutil.Process | None = None
        self._unread = bytearray()
        self._ending: tuple[str, object] | None = None
        self._most_memory, self._next_look = math.inf, 0.0

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            made = tempfile.TemporaryDirectory(prefix="sarl-child-", ignore_cleanup_errors=True)
            folder = Path(cleanup.enter_context(made))
            # Messages go through a file, which every system can read without blocking.
            (folder / "messages").touch()
            self._inbox = cleanup.enter_context((folder / "messages").open("rb", buffering=0))
            cleanup.callback(self._kill)
            self._deadline = time.monotonic() + _START
            (self._fork if FORK else self._spawn)(folder)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def done(self) -> bool:
        """Whether `poll` has seen the job end, in any way."""
        return self._ending is not None

    def poll(self) -> list[object]:
        """Return the job's new messages, and end it if it is past a limit. It never waits."""
        if self.done:
            return []
        failure = self._failure()  # before reading, so that a last message is not missed
        messages = []
        for kind, content in self._read():
            if kind == "message":
                messages.append(content)
            elif kind == "started":
                self._deadline = time.monotonic() + self._limits.seconds + _GRACE
                self._most_memory = cast(int, content) + self._limits.memory * 1e6
            else:
                self._ending = self._ending or (kind, content)
        if failure and not self.done:
            self._ending = "raised", failure
        if self.done:
            self._kill()
        return messages

    def result(self, on_message: Callable[[object], None] = lambda _: None) -> T:
        """Wait for the job, and return what it returned or raise what it raised.

        Raises:
            ChildError: It timed out or died.
            MemoryError: It needed more memory than its limit.
        """
        while self._ending is None:
            time.sleep(_POLL)
            for message in self.poll():
                on_message(message)
        kind, content = self._ending
        if kind == "raised":
            raise cast(BaseException, content)
        return cast(T, content)

    def _fork(self, folder: Path) -> None:
        _import(self._imports)  # once here, and not in every child
        parent = os.getpid()
        # Ctrl-C must wait until the parent knows whom to end, and the child has left the group.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                pid = os.fork()
            if not pid:
                try:
                    os.setsid()
                    gc.freeze()  # collecting the parent's garbage could remove its temporary files
                    _silence(map(int, os.listdir("/proc/self/fd")))
                    _serve(self._job, self._limits, self._scratch, folder, parent)
                finally:
                    os._exit(1)
            self._process = psutil.Process(pid)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def _spawn(self, folder: Path) -> None:
        _pickle_by_value((self._job, self._limits, self._scratch, self._imports), folder / "job")
        path = json.dumps([os.path.abspath(entry) for entry in sys.path])
        self._process = psutil.Popen(
            # With -P, no random.py of the user's is imported in place of Python's own.
            [sys.executable, "-P", "-c", _MAIN, path, str(folder), str(os.getpid())],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            creationflags=_APART,
        )

    def _read(self) -> Iterator[tuple[str, object]]:
        self._unread += self._inbox.readall()
        while len(self._unread) >= (end := _HEADER + int.from_bytes(self._unread[:_HEADER])):
            message = self._unread[_HEADER:end]
            del self._unread[:end]
            try:
                yield pickle.loads(message)
            except Exception as error:
                yield "raised", NotPicklable(str(error))

    def _failure(self) -> Exception | None:
        if (now := time.monotonic()) < self._next_look:
            return None
        self._next_look = now + _WATCH
        try:
            if not self._process or self._process.status() == psutil.STATUS_ZOMBIE:
                return Died()
            # Only Linux holds a process to a limit on memory. On Windows the process that we
            # started may be a launcher, with the interpreter as its child.
            if sys.platform != "linux" and math.isfinite(self._most_memory):
                family = [self._process, *self._process.children(recursive=True)]
                if max(member.memory_info().rss for member in family) > self._most_memory:
                    return MemoryError()
        except psutil.Error as error:
            if self._process and getattr(error, "pid", None) == self._process.pid:
                return Died()
        return TimedOut() if now > self._deadline else None

    def _kill(self) -> None:
        if process := self._process:
            _kill_family(process)
            with suppress(psutil.Error):
                process.wait()
            self._process = None


def run_all(
    jobs: Iterable[Callable[[Send], T]],
    limits: Limits,
    workers: int = 1,
    *,
    scratch: bool = False,
    imports: Sequence[str] = (),
) -> Generator[tuple[int, Child[T]], None, None]:
    """Run so many jobs at a time, and yield each one's place and its child as soon as it is done.

    Closing the iterator ends the jobs that are still running.
    """
    waiting, running = enumerate(jobs), dict[int, Child[T]]()
    try:
        while True:
            for place, job in islice(waiting, workers - len(running)):
                running[place] = Child(job, limits, scratch=scratch, imports=imports).__enter__()
            if not running:
                return
            time.sleep(_POLL)
            for place, child in list(running.items()):
                child.poll()
                if child.done:
                    running.pop(place).__exit__()
                    yield place, child
    finally:
        for child in running.values():
            child.__exit__()


def _import(names: Sequence[str]) -> None:
    for name in names:
        with suppress(ImportError):
            importlib.import_module(name)


def _pickle_by_value(value: object, path: Path) -> None:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: object) -> object:
            # cloudpickle would drop the name of the code's file, which messages need.
            if type(part) is CodeType:
                return marshal.loads, (marshal.dumps(part),)
            # As in a fork, a lock is no obstacle, and what is written to an open file is dropped.
            for make_lock in (threading.Lock, threading.RLock):
                if type(part) is type(make_lock()):
                    return make_lock, ()
            if isinstance(part, io.TextIOWrapper) and not part.closed and part.writable():
                return open, (os.devnull, "w", -1, "utf-8")
            if isinstance(part, io.BufferedWriter):
                return open, (os.devnull, "wb")
            return super().reducer_override(part)

    send_running_modules_by_value()
    with path.open("wb") as stream:
        try:
            Pickler(stream).dump(value)
        except Exception as error:  # an object may raise anything when it is pickled
            raise NotPicklable(str(error)) from error


def _kill_family(process: psutil.Process) -> None:
    """End a process and its descendants, and on POSIX also the orphans in its group."""
    with suppress(psutil.Error):
        for descendant in process.children(recursive=True):
            with suppress(psutil.Error):
                descendant.kill()
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    with suppress(psutil.Error):
        process.kill()


# The rest runs in the child.


def _serve_pickled(folder: str, parent: str) -> NoReturn:
    try:
        job, limits, scratch, imports = pickle.loads(Path(folder, "job").read_bytes())
        _import(imports)
    except Exception as error:
        _outbox(Path(folder))("raised", NotPicklable(f"{type(error).__name__}: {error}"))
        os._exit(1)
    _silence(range(3))
    _serve(job, limits, scratch, Path(folder), int(parent))


def _serve(
    job: Callable[[Send], object], limits: Limits, scratch: bool, folder: Path, parent: int
) -> NoReturn:
    post = _outbox(folder)
    if scratch:
        sys.path[:] = map(os.path.abspath, sys.path)
        (folder / "work").mkdir()
        os.chdir(folder / "work")
    watch = psutil.Process(parent), limits.seconds, post, folder, threading.get_ident()
    watchdog = threading.Thread(target=_watch, args=watch, daemon=True)
    watchdog.start()
    post("started", psutil.Process().memory_info().rss)
    try:
        _apply(limits)
        ending = "returned", job(lambda message: post("message", message))
    except BaseException as error:
        traceback.clear_frames(error.__traceback__)  # frees what filled the memory
        error.add_note(f"In the child process:\n{traceback.format_exc()}")
        # Dask has pickle take these along, and they may hold anything.
        error.__cause__ = error.__context__ = error.__traceback__ = None
        ending = "raised", error
    try:
        post(*ending)
    except Exception as error:
        post("raised", NotPicklable(f"{type(ending[1]).__name__}: {error}"))
    watchdog.join()  # while this process lives, the parent can find its descendants
    os._exit(0)


def _outbox(folder: Path) -> Callable[[str, object], None]:
    """Return a function that sends the parent a kind of message and its content."""
    stream, lock = (folder / "messages").open("ab"), threading.Lock()

    def post(kind: str, content: object) -> None:
        message = pickle.dumps((kind, content))
        with lock:
            stream.write(len(message).to_bytes(_HEADER) + message)
            stream.flush()

    return post


def _silence(descriptors: Iterable[int]) -> None:
    """Point these open files, and Python's streams, at the null device."""
    faulthandler.disable()
    null = os.open(os.devnull, os.O_RDWR)
    for descriptor in descriptors:
        os.dup2(null, descriptor)
    sys.stdin = os.fdopen(null, closefd=False)
    sys.stdout = sys.stderr = os.fdopen(null, "w", -1, "utf-8", "replace", closefd=False)


def _apply(limits: Limits) -> None:
    """Have the system enforce the limits, as far as it can."""
    if sys.platform == "win32":
        return
    import resource

    most = {
        # This ends a job whose parent has died, if compiled code keeps the watchdog from running.
        resource.RLIMIT_CPU: (limits.seconds + 2 * _GRACE) * (os.cpu_count() or 1),
        resource.RLIMIT_AS: psutil.Process().memory_info().vms + limits.memory * 1e6,
        resource.RLIMIT_FSIZE: limits.file_size * 1e6,
        resource.RLIMIT_CORE: 0,
    }
    for kind, limit in most.items():
        with suppress(ValueError, OSError, OverflowError):  # it is infinite, or a lower one holds
            resource.setrlimit(kind, (int(limit), int(limit)))


def _watch(
    parent: psutil.Process,
    seconds: float,
    post: Callable[[str, object], None],
    folder: Path,
    job_thread: int,
    clock: Callable[[], float] = time.monotonic,  # bound now, as a job may replace it
) -> None:
    """Report where the job is when its time runs out, and end it when the parent dies."""
    deadline, pause = clock() + seconds, threading.Event().wait
    with suppress(psutil.Error):
        while parent.status() != psutil.STATUS_ZOMBIE:
            pause(max(0, min(_WATCH, deadline - clock())))
            if clock() >= deadline:
                deadline = math.inf
                frames = traceback.walk_stack(sys._current_frames()[job_thread])  # noqa: SLF001
                stack = [(frame.f_code.co_filename, line) for frame, line in frames]
                post("raised", TimedOut(reversed(stack)))
    shutil.rmtree(folder, ignore_errors=True)
    _kill_family(psutil.Process())
