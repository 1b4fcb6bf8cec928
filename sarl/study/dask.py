"""A Dask cluster. Results come back to the client, so no folder has to be shared.

Dask unpickles a task on the scheduler, and in a worker's message loop, where a failure ends the
worker. So nothing that it sees names sarl: tasks hold bytes, and a function sent by value.
"""

import functools
import pickle
import platform
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import TYPE_CHECKING

from sarl.study.job import Job, RunResult
from sarl.study.software import EDITED
from sarl.study.workers import (
    Payload,
    Payloads,
    PoolLost,
    SharedDeath,
    WorkerDied,
    require_software,
    run_pickled,
)
from sarl.support.errors import InputError, InputTypeError

if TYPE_CHECKING:
    from distributed import Client, Future

PATIENCE = 120.0
"""Seconds without any worker, after which the remaining runs fail. Dask would wait for ever."""

_ANSWER = 60.0  # seconds that the scheduler has to answer
_COUNT_EVERY = 1.0  # seconds between counts of the workers
_CONNECT = 10.0
_SMALL = 200_000  # bytes
_AHEAD = 8.0  # seconds of batches for each thread
_SHORTEST = 0.5  # seconds of a batch
_HAND_OVER = 0.012  # seconds that a task costs the client and the scheduler; see docs/benchmarks.md
_LOST = "the connection to the Dask scheduler was lost"
_AGAIN = "start the study again"


class DaskPool:
    """A Pool. A client that was passed in is left open."""

    def __init__(self, client: "Client | str", jobs: Sequence[Job]) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError('a cluster needs Dask; pip install "dask[distributed]"') from None
        self._payloads, self._killed = Payloads(), distributed.KilledWorker
        if self._payloads.software["source"] == EDITED:
            raise InputError(
                "sarl's files have changed since it was imported, so no worker can have the same "
                "code; restart Python, and the workers"
            )
        try:
            for job in jobs:
                self._payloads.of(job)
        except Exception as error:  # a user's object may raise anything when it is pickled
            raise InputError(
                f"the study cannot be sent to a cluster ({error}); keep open files, locks and the "
                "like out of its environments and learners"
            ) from error
        self._owned = isinstance(client, str) and bool(client.strip())
        if self._owned:
            try:
                client = distributed.Client(client, timeout=_CONNECT, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"cannot reach a Dask scheduler at {client} ({error}); start one, and give its "
                    'address, such as "tcp://127.0.0.1:8786"'
                ) from None
        elif not isinstance(client, distributed.Client):
            raise InputTypeError(f"client is {client!r}; give a Dask Client, or an address")
        elif client.asynchronous or client.status != "running":
            raise InputError("the Dask client is closed or asynchronous; give an ordinary open one")
        self._client: Client = client
        self._sent: dict[str, Future] = {}
        self.notices: dict[str, str] = {}
        self._generation, self._silent = self._client.generation, False
        self._threads, self._counted, self._had_workers = 0, 0.0, time.monotonic()
        try:
            self._count()
            self._check_workers()
        except PoolLost as lost:
            self.close()
            raise InputError(str(lost)) from None

    @property
    def round_seconds(self) -> float:
        return _HAND_OVER * self._threads

    @property
    def batch_seconds(self) -> float:
        return max(_SHORTEST, 2 * self.round_seconds)

    def slots(self, seconds_left: float) -> int:
        self._require_scheduler()
        if time.monotonic() - self._counted >= _COUNT_EVERY:
            self._count()
            if not self._threads and self._counted - self._had_workers > PATIENCE:
                raise PoolLost(f"the cluster had no worker for {PATIENCE:g} s; start some")
        # An adaptive cluster grows only while each thread has some seconds of work waiting.
        threads = max(self._threads, 1)
        most = _AHEAD * threads / self.batch_seconds
        return max(threads, int(min(most, seconds_left / (4 * self.batch_seconds))))

    def submit(self, job: Job, seeds: Sequence[int]) -> "Future":
        payloads = self._payloads.of(job)
        names = [payload.name for payload in payloads]
        call = _by_value(functools.partial(run_pickled, self._payloads.software, seeds, names))
        try:
            sent = map(self._send, payloads)
            return self._client.submit(call, *sent, key=f"sarl-runs-{uuid.uuid4().hex}")
        except Exception:
            self._require_scheduler()
            raise

    def results(self, future: "Future") -> list[RunResult]:
        if self._silent:
            self._require_scheduler()
        try:
            answer = future.result(timeout=_ANSWER)
        except self._killed:
            raise SharedDeath("the Dask workers that ran it kept dying; see their logs") from None
        except (CancelledError, OSError) as error:
            if future.status == "error":
                raise
            self._count()
            if isinstance(error, TimeoutError):
                raise WorkerDied("its result was lost with a Dask worker") from None
            cancelled = isinstance(error, CancelledError) and "connection" not in str(error)
            cause = "the study's tasks were cancelled on the cluster" if cancelled else _LOST
            raise PoolLost(f"{cause}; {_AGAIN}") from None
        if isinstance(answer, str):
            raise PoolLost(_refusal(answer))
        return pickle.loads(answer)

    def wind_down(self, futures: list["Future"]) -> list["Future"]:
        if self._client.status != "running":
            return []
        finished = [future for future in futures if future.status == "finished"]
        with suppress(OSError):
            self._client.cancel([future for future in futures if future.status != "finished"])
        return finished

    def close(self) -> None:
        self._sent.clear()
        if self._owned:
            with suppress(OSError):
                self._client.close(timeout=_CONNECT)

    def _require_scheduler(self) -> None:
        if self._silent:
            raise PoolLost(f"the Dask scheduler gave no answer for {_ANSWER:g} s; restart it")
        if self._client.generation != self._generation:
            raise PoolLost(f"the cluster was restarted, which drops all tasks; {_AGAIN}")
        if self._client.status != "running":
            raise PoolLost(f"{_LOST}; {_AGAIN}")

    def _count(self) -> None:
        self._require_scheduler()
        try:
            # Not scheduler_info(), which lists only the first few workers.
            self._threads = sum(self._client.nthreads(callback_timeout=_ANSWER).values())
        except TimeoutError:
            self._silent = True
        except (OSError, RuntimeError, CancelledError):
            raise PoolLost(f"{_LOST}; {_AGAIN}") from None
        self._require_scheduler()
        self._counted = time.monotonic()
        if self._threads:
            self._had_workers = self._counted

    def _check_workers(self) -> None:
        """Refuse before any run. A worker that is slow, or joins later, is checked by its task."""
        ask = functools.partial(self._client.run, on_error="ignore", callback_timeout=_ANSWER)
        with suppress(OSError):
            # Another Python could crash on a function that is sent by value.
            for address, version in ask(platform.python_version_tuple).items():
                if tuple(version[:2]) != platform.python_version_tuple()[:2]:
                    has = f"has Python {'.'.join(version)}, where the study has"
                    raise PoolLost(_refusal(f"{address} {has} {platform.python_version()}"))
            check = _by_value(functools.partial(require_software, self._payloads.software))
            for answer in ask(check).values():
                if isinstance(answer, str):
                    raise PoolLost(_refusal(answer))

    def _send(self, payload: Payload) -> "bytes | Future":
        """Return a small payload itself, so that its tasks depend on no other worker.

        A large one is a task, which the scheduler can repeat. Scattered data dies with its worker.
        """
        if len(payload.data) <= _SMALL:
            return payload.data
        # Dask may have blamed it, too, for the death of a worker.
        if payload.name not in self._sent or self._sent[payload.name].status == "error":
            key = f"sarl-payload-{uuid.uuid4().hex}"
            self._sent[payload.name] = self._client.submit(bytes, payload.data, key=key)
        return self._sent[payload.name]


def _refusal(fact: str) -> str:
    return f"the Dask worker {fact}; give it the same software as this process, and restart it"


def _by_value(function: Callable[..., object]) -> Callable[..., bytes | str]:
    """Return a function that gives this one's pickled result, or says why the worker is unfit."""
    packed = pickle.dumps(function)

    # It may use no name of this module's, or that would travel with it.
    def call(*arguments, dask_worker=None):  # type: ignore[no-untyped-def]
        import pickle

        import distributed

        address = (dask_worker or distributed.get_worker()).address
        try:
            from sarl.study.workers import CodeMismatch

            unpacked = pickle.loads(packed)
        except Exception as error:
            return f"{address} lacks this version of sarl ({type(error).__name__}: {error})"
        try:
            return pickle.dumps(unpacked(*arguments))
        except CodeMismatch as error:
            return f"{address} {error}"

    return call
