"""Running jobs on workers.

The `Dispatcher` hands batches of seeds to a `Pool`, and takes in results in any order. A job
reaches another process as `Payloads`. `LocalPool` is this machine's cores; a cluster is in dask.py.
"""

import importlib
import io
import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cached_property, partial
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from types import FunctionType, ModuleType
from typing import NamedTuple, Protocol, TypeVar, cast

import cloudpickle
from joblib.externals import loky

from sarl.study.job import EnvFactory, Experiment, Job, RunResult, failure, run_seeds
from sarl.study.software import software, users_modules
from sarl.support import checks
from sarl.support.digest import module_digest
from sarl.support.errors import InputError, Notice, quietly
from sarl.support.user_files import send_running_modules_by_value

T = TypeVar("T")

MAX_WORKERS = 1024

_POLL = 0.05  # seconds between checks for Ctrl-C
_WATCH = 0.5  # seconds over which the threads' use of the cores is measured
_BUSY = 0.8  # the share of the cores below which processes would do better
_ONE_CORE = 0.85  # threads that queue for the GIL fill one core; with less, the machine is busy
_WORTH_STARTING = 8.0  # seconds still to go, which is several times what a process takes to start
_KEPT = 8  # unpickled payloads that a worker process remembers
_unpacked: dict[str, object] = {}


class WorkerDied(Exception):
    """The process that held a batch ended without an answer."""


class SharedDeath(WorkerDied):
    """The process held other batches too, and any of them may be to blame."""


class PoolLost(Exception):
    """No more work can be done."""


class Pool(Protocol):
    """Threads, processes or a cluster. A future is the standard library's, or Dask's."""

    notices: dict[str, str]
    """What to tell the user at the end, by the key of the job."""

    @property
    def batch_seconds(self) -> float:
        """Long enough to hide the cost of a hand-over; short enough that a kill loses little."""

    @property
    def round_seconds(self) -> float:
        """How long it takes to hand every worker a batch. Shorter batches would leave some idle."""

    def slots(self, seconds_left: float) -> int:
        """Return how many batches can run at once, given the work that is left to hand out."""

    def submit(self, job: Job, seeds: Sequence[int]) -> Future:
        """Start a batch, and return its future."""

    def results(self, future: Future) -> list[RunResult]:
        """Return what a finished future holds."""

    def wind_down(self, futures: list[Future]) -> list[Future]:
        """Stop these batches, and return those that hold finished runs."""

    def close(self) -> None:
        """Release the workers."""


class Dispatcher:
    """A run's result depends on its setting and its seed alone, never on a choice made here."""

    def __init__(
        self, jobs: Sequence[Job], pool: Pool, keep: Callable[[str, RunResult], None]
    ) -> None:
        self._pool, self._keep = pool, keep
        self._waiting = deque((job, deque(job.seeds)) for job in jobs)
        self._left = sum(len(job.seeds) for job in jobs)
        self._suspects: deque[tuple[Job, int]] = deque()
        self._retried: set[tuple[str, int]] = set()
        self._running: dict[Future, tuple[Job, Sequence[int]]] = {}
        self._finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._pace: dict[str, float] = {}
        self._latest_pace = 0.0

    def run(self, halt: Sequence[bool]) -> None:
        """Give every run's result to ``keep``, unless ``halt`` gets an entry first."""
        try:
            while (self._waiting or self._suspects or self._running) and not halt:
                self._hand_out()
                try:
                    future = self._finished.get(timeout=_POLL)
                except queue.Empty:
                    continue
                self._take_in(future, halt)
        except PoolLost as lost:
            self._wind_down()
            suspects = [(job, [seed]) for job, seed in self._suspects]
            for job, seeds in (*self._running.values(), *self._waiting, *suspects):
                for seed in seeds:
                    self._keep(job.key, failure(seed, str(lost)))
            self._running.clear()
        finally:
            self._wind_down()

    def _hand_out(self) -> None:
        slots = self._pool.slots(self._left * self._latest_pace)
        if self._suspects and not (self._waiting or self._running):
            # Last, and with the pool to itself, so that a death can have no other cause.
            job, seed = self._suspects[0]
            self._start(job, [seed])
            self._suspects.popleft()
        # A second batch waits behind each, so that no worker idles while results are written.
        while len(self._running) < 2 * slots and self._waiting and self._finished.empty():
            job, seeds = self._waiting[0]
            size = min(self._batch_size(job, slots), len(seeds))
            self._start(job, [seeds[i] for i in range(size)])
            for _ in range(size):
                seeds.popleft()
            self._left -= size
            if not seeds:
                self._waiting.popleft()

    def _batch_size(self, job: Job, slots: int) -> int:
        """Batches shrink towards the end, so that the workers finish together."""
        if not (pace := self._pace.get(job.key)):
            return 1
        pace, pool = max(pace, 1e-5), self._pool
        share = max(self._left / (4 * slots), pool.round_seconds / 2 / pace)
        return max(1, int(min(pool.batch_seconds / pace, share)))

    def _start(self, job: Job, seeds: Sequence[int]) -> None:
        future = self._pool.submit(job, seeds)
        self._running[future] = job, seeds
        future.add_done_callback(self._finished.put)

    def _take_in(self, future: Future, halt: Sequence[bool]) -> None:
        job, seeds = self._running[future]
        try:
            results = self._pool.results(future)
        except WorkerDied as death:
            results = []
            # Each seed gets one more try, alone, so that only the one to blame is failed.
            for seed in seeds if not halt else ():
                if (job.key, seed) in self._retried:
                    results.append(failure(seed, str(death)))
                elif isinstance(death, SharedDeath):
                    self._suspects.append((job, seed))
                else:
                    self._waiting.appendleft((job, deque([seed])))
                    self._left += 1
                self._retried.add((job.key, seed))
        except PoolLost:
            raise
        except Exception as error:  # such as a module that a worker cannot import
            message = f"a worker could not start the run: {type(error).__name__}: {error}"
            results = [failure(seed, message) for seed in seeds]
        del self._running[future]
        if timed := [result.seconds for result in results if result.error is None]:
            self._latest_pace = self._pace[job.key] = sum(timed) / len(timed)
        for result in results:
            self._keep(job.key, result)

    def _wind_down(self) -> None:
        for future in self._pool.wind_down(list(self._running)):
            with suppress(PoolLost):
                self._take_in(future, halt=[True])


class CodeMismatch(Exception):
    """This process would not run what the study describes. The text follows "the worker"."""


class Payload(NamedTuple):
    name: str
    data: bytes


class Payloads:
    """Pickles each environment and experiment once, however many batches it serves.

    Lambdas and a notebook's classes travel by value. What can be imported travels by name, with a
    digest of its module, so that a worker runs it only if it has the same code.
    """

    def __init__(self) -> None:
        self._made: dict[int, Payload] = {}
        send_running_modules_by_value()

    @cached_property
    def software(self) -> dict[str, str]:
        """What a worker must have. It reads all of sarl's source, which threads have no need of."""
        return software()

    def of(self, job: Job) -> tuple[Payload, Payload]:
        """Return the job's EnvFactory and its Experiment. The job must outlive this object."""
        return self._payload(job.factory), self._payload(job.experiment)

    def _payload(self, part: object) -> Payload:
        if id(part) not in self._made:
            pickler = _ImportNotingPickler(body := io.BytesIO())
            pickler.dump(part)
            modules = {n: module_digest(sys.modules[n]) for n in users_modules(pickler.named)}
            data = pickle.dumps(modules) + body.getvalue()
            self._made[id(part)] = Payload(uuid.uuid4().hex, data)
        return self._made[id(part)]


class _ImportNotingPickler(cloudpickle.Pickler):
    """Notes the modules that the other side will import."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.named: set[str] = set()

    def reducer_override(self, value: object) -> object:
        reduced = super().reducer_override(value)
        if isinstance(value, type | FunctionType) and reduced is NotImplemented:
            self.named.add(value.__module__)
        elif isinstance(value, ModuleType) and value.__name__ in sys.modules:
            self.named.add(value.__name__)
        return reduced


def require_software(wanted: Mapping[str, str]) -> None:
    """Raise CodeMismatch unless this process has the study's sarl and libraries."""
    with quietly():
        installed = software()
    for name, version in wanted.items():
        if installed.get(name) != version:
            what = "sarl's source" if name == "source" else name
            raise CodeMismatch(f"has {what} {installed.get(name)}, where the study has {version}")


def run_pickled(
    wanted: Mapping[str, str], seeds: Sequence[int], names: Sequence[str], *pickles: bytes | None
) -> list[RunResult] | None:
    """Run seeds in another process, given a job's two payloads and their names.

    The last few are kept, so that a model is solved and a user's rule compiled only once. So
    None may stand for a payload's data; if that one is not kept, the answer is None.
    """
    # The study gives each notice once, in the process that the user is watching.
    warnings.filterwarnings("ignore", category=Notice)
    parts = []
    for name, data in zip(names, pickles, strict=True):
        if (part := _unpacked.pop(name, None)) is None:
            if data is None:
                return None
            require_software(wanted)
            part = _unpack(io.BytesIO(data))
        _unpacked[name] = part
        parts.append(part)
    for name in list(_unpacked)[:-_KEPT]:
        _unpacked.pop(name, None)
    return run_seeds(cast(EnvFactory, parts[0]), cast(Experiment, parts[1]), seeds)


def _unpack(file: io.BytesIO) -> object:
    for name, digest in pickle.load(file).items():
        if module_digest(importlib.import_module(name)) != digest:
            raise CodeMismatch(f"has another version of your module {name}")
    return pickle.load(file)


def checked_workers(workers: int | None, client: object) -> int | None:
    """Return the number of workers that was asked for."""
    if workers is not None:
        workers = checks.whole("workers", workers, 1, MAX_WORKERS)
        if client is not None:
            raise InputError("a cluster has its own workers; give client or workers, not both")
    return workers


class LocalPool:
    """This machine's cores. With one worker, everything happens in the calling thread.

    Compiled loops release the GIL, so threads run them side by side, with nothing to start or copy.
    A thread hands its batches to a process where Python does the work: always for live runs, and
    for others once the threads are seen to wait for the GIL with much still to do.
    """

    batch_seconds, round_seconds = 0.1, 0.0

    def __init__(self, workers: int, halt: list[bool]) -> None:
        self._workers, self._halt = workers, halt
        self._stop: list[bool] = []
        self._threads = ThreadPoolExecutor(workers, "sarl-study")
        self._payloads, self._per_thread = Payloads(), threading.local()
        self._processes: list[WorkerProcess] = []
        self._gil_bound = False
        self._since = time.perf_counter(), time.process_time()
        self.notices: dict[str, str] = {}

    def slots(self, seconds_left: float) -> int:
        now = time.perf_counter(), time.process_time()
        wall, used = now[0] - self._since[0], now[1] - self._since[1]
        if wall > _WATCH:
            self._since = now
            if _ONE_CORE < used / wall < _BUSY * self._workers:
                self._gil_bound |= seconds_left / self._workers > _WORTH_STARTING
        return self._workers

    def submit(self, job: Job, seeds: Sequence[int]) -> Future:
        if self._workers == 1:
            done: Future = Future()
            done.set_result(run_seeds(job.factory, job.experiment, seeds, self._halt))
            return done
        if (job.live or self._gil_bound) and job.key not in self.notices:
            try:
                return self._threads.submit(self._in_process, job, seeds, *self._payloads.of(job))
            except Exception as error:  # a user's object may raise anything when it is pickled
                self.notices[job.key] = (
                    f"a setting cannot be sent to another process ({error}), so its runs shared "
                    "this one; keep open files, locks and the like out of it"
                )
        return self._threads.submit(run_seeds, job.factory, job.experiment, seeds, self._stop)

    def results(self, future: Future) -> list[RunResult]:
        return future.result()

    def wind_down(self, futures: list[Future]) -> list[Future]:
        self._stop.append(True)
        ended = wait([future for future in futures if not future.cancel()]).done
        self._stop.clear()  # nothing is running now, and a race has further rounds
        return list(ended)

    def close(self) -> None:
        self._threads.shutdown(wait=False)
        for process in self._processes:
            process.close()

    def _in_process(
        self, job: Job, seeds: Sequence[int], factory: Payload, experiment: Payload
    ) -> list[RunResult]:
        thread = self._per_thread
        if getattr(thread, "process", None) is None:
            thread.process = WorkerProcess()
            self._processes.append(thread.process)
        names = factory.name, experiment.name
        call = partial(
            thread.process.call, self._stop, run_pickled, self._payloads.software, seeds, names
        )
        try:
            # A model can be large, so it is sent only if the process lacks it.
            return call(None, experiment.data) or call(factory.data, experiment.data)
        except CodeMismatch as error:
            self.notices[job.key] = (
                f"a new process {error}, so the runs shared this one, which has the code as it was "
                "imported; restart Python to use the files as they are now"
            )
            return run_seeds(job.factory, job.experiment, seeds, self._stop)
        except ChildProcessError:
            self._processes.remove(thread.process)
            thread.process.close()
            thread.process = None
            raise WorkerDied(
                "the process that ran it died, twice; it may have crashed or run out of memory. "
                "Try it with one worker"
            ) from None


class WorkerProcess:
    """A loky pool of one process, which is spawned and does not run the user's script again.

    In a larger pool, one death would fail every batch, and could not be traced to its run. Make and
    use it in one thread, which is not the main one.
    """

    def __init__(self) -> None:
        self._lifeline = multiprocessing.Pipe(duplex=False)
        self._pool = loky.ProcessPoolExecutor(1, initializer=_start, initargs=self._lifeline[:1])
        if hasattr(signal, "pthread_sigmask"):
            # The process inherits the mask, and so ignores both even while it is importing.
            # Starting the tracker clears the mask, so that comes first.
            resource_tracker.ensure_running()
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})

    def call(self, halt: Sequence[bool], function: Callable[..., T], *arguments: object) -> T:
        """Return the function's result. Raise ChildProcessError on a death, or on a halt."""
        future = self._pool.submit(function, *arguments)
        while not halt:
            try:
                return future.result(_POLL)
            except loky.BrokenProcessPool:
                break
            except TimeoutError:
                if future.done() and future.exception() is not None:
                    raise
        raise ChildProcessError

    def close(self) -> None:
        """End it now, even within a run."""
        self._pool.shutdown(kill_workers=True)
        for end in self._lifeline:
            end.close()


def _start(lifeline: Connection) -> None:
    # Ctrl-C and a scheduler's SIGTERM go to the whole group, and the study decides what they mean.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Not SIG_IGN, which a program that an environment starts would inherit, and so never end.
    signal.signal(signal.SIGTERM, lambda *_: None)
    if hasattr(signal, "pthread_sigmask"):
        os.register_at_fork(after_in_child=lambda: signal.signal(signal.SIGTERM, signal.SIG_DFL))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()


def _end_with_parent(lifeline: Connection) -> None:
    """The system closes the pipe's other end even when the study is killed outright."""
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)
