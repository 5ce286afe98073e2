"""Runs rows in processes of their own, so that an error, a crash or a hang costs that row alone."""

import concurrent.futures
import multiprocessing
import pathlib
import threading
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

from benchmarks.report import table

PART_SECONDS, ROW_SECONDS = 465, 240


class Part(NamedTuple):
    """A table. Each row is a function that can be pickled, and returns its cells or raises."""

    columns: Sequence[str]
    rows: Mapping[str, Callable[..., Sequence[str]]]
    workers: int = 1


class RowError(Exception):
    """A job raised, crashed or ran out of time. Any traceback follows the first line."""


class Worker:
    """A process that runs one job after another, and is replaced after a job that fails.

    After some errors a GPU refuses all further work from the same process.
    """

    def __init__(self) -> None:
        self._process: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._pipe.close()
            self._process = None

    def call(self, job: Callable[[], Any], seconds: float) -> Any:
        """What `job` returns. Raises `RowError` if it has not done so within `seconds`."""
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
            self._process.start()
            theirs.close()
        try:
            self._pipe.send(job)
            late = RowError(f"stopped after {seconds:.0f} s")
            found = self._pipe.recv() if self._pipe.poll(seconds) else late
        except (EOFError, ConnectionError):
            self._process.join(5)
            found = RowError(f"the process died with code {self._process.exitcode}")
        if isinstance(found, RowError):
            self.__exit__()
            raise found
        return found


def _serve(pipe: Any) -> None:
    while True:
        try:
            found = pipe.recv()()
        except Exception as error:
            summary = " ".join(f"{type(error).__name__}: {error}".split())[:200]
            found = RowError(f"{summary}\n{traceback.format_exc()}")
        pipe.send(found)


def run_part(
    part: Part,
    path: pathlib.Path,
    caption: str,
    seconds: float = PART_SECONDS,
    row_seconds: float = ROW_SECONDS,
) -> int:
    """Writes the table to `path` after every row, and returns how many rows did not pass."""
    deadline, lock, waiting = time.monotonic() + seconds, threading.Lock(), iter(part.rows.items())
    blank = [""] * len(part.columns)
    cells, errors = {name: [*blank, "not reached"] for name in part.rows}, []

    def write() -> None:
        rows = table(["row", *part.columns, "verdict"], ([x, *y] for x, y in cells.items()))
        path.write_text("\n\n".join([rows, caption, *errors]) + "\n", encoding="utf-8")

    def work(_: int) -> None:
        with Worker() as worker:
            for name, row in waiting:
                if (left := deadline - time.monotonic()) <= 0:
                    return
                try:
                    found = [*worker.call(row, min(left, row_seconds)), "ok"]
                except RowError as error:
                    found = [*blank, "FAILED: " + str(error).splitlines()[0].replace("|", r"\|")]
                    errors.append(f"## {name}\n\n```\n{error}\n```")
                with lock:
                    cells[name] = found
                    write()
                    print(path.stem, name, *filter(None, found), sep=" | ", flush=True)

    write()
    with concurrent.futures.ThreadPoolExecutor(part.workers) as threads:
        list(threads.map(work, range(part.workers)))
    return sum(row[-1] != "ok" for row in cells.values())
