"""What the suites share: the portfolio, a process for each contender, and timing."""

import argparse
import multiprocessing
import os
import statistics
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import psutil

from benchmarks.portfolios import MOTOR

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

Value = TypeVar("Value")

_MOST_MINUTES = 30


@dataclass(frozen=True)
class Measurement:
    result: dict[str, Any] = field(default_factory=dict)
    """What the contender returned."""
    peak_gb: float = 0.0
    """Of its process and all the children, a JVM included."""
    python_peak_gb: float = 0.0
    failure: str | None = None


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="a folder of Parquet files (default: generate one in build/)")
    parser.add_argument("--rows", type=int, default=10_000_000, help="rows to generate without --data")
    parser.add_argument("--memory-gb", type=float, default=16, help="a contender that passes this is stopped")
    return parser


def portfolio(arguments: argparse.Namespace) -> Path:
    return MOTOR.folder(arguments.rows) if arguments.data is None else Path(arguments.data).resolve()


def data_files(folder: Path) -> list[str]:
    return sorted(map(str, folder.glob("*.parquet")))


def spark_session(memory_gb: int = 8) -> "SparkSession":
    from pyspark.sql import SparkSession

    cores = os.cpu_count() or 1
    session = (
        SparkSession.builder.master(f"local[{cores}]")
        .config("spark.driver.memory", f"{memory_gb}g")
        .config("spark.driver.maxResultSize", "4g")
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.sql.shuffle.partitions", str(2 * cores))
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.log.level", "ERROR")
        .getOrCreate()
    )
    return session


def timed(work: Callable[[], Value], most_runs: int = 5, budget_seconds: float = 12) -> tuple[float, Value]:
    """The median time of up to `most_runs` runs, which stop once the budget is spent, and the last result."""
    seconds: list[float] = []
    while True:
        started = time.perf_counter()
        value = work()
        seconds.append(time.perf_counter() - started)
        if len(seconds) == most_runs or sum(seconds) > budget_seconds:
            return statistics.median(seconds), value


def isolated(contender: Callable[..., dict[str, Any]], *arguments: Any, memory_gb: float = 16) -> Measurement:
    """Run a module-level function in a fresh process, sampling its memory."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_report, args=(sender, contender, arguments))
    child.start()
    sender.close()
    root, peak, python_peak = psutil.Process(child.pid), 0.0, 0.0
    family, deadline = [root], time.monotonic() + 60 * _MOST_MINUTES
    try:
        while not receiver.poll(0.05):
            with suppress(psutil.Error):
                family = [root, *root.children(recursive=True)]
                sizes = [process.memory_info().rss / 1e9 for process in family]
                peak, python_peak = max(peak, sum(sizes)), max(python_peak, sizes[0])
            if peak > memory_gb:
                return Measurement({}, peak, python_peak, f"stopped above {memory_gb:g} GB")
            if time.monotonic() > deadline:
                return Measurement({}, peak, python_peak, f"stopped after {_MOST_MINUTES} minutes")
        result, failure = receiver.recv()
        return Measurement(result, peak, python_peak, failure)
    except EOFError:
        return Measurement({}, peak, python_peak, "the process died")
    finally:
        for process in family:
            with suppress(psutil.Error):
                process.kill()
        child.join()


def _report(sender: Connection, contender: Callable[..., dict[str, Any]], arguments: tuple[Any, ...]) -> None:
    try:
        sender.send((contender(*arguments), None))
    except Exception as error:
        sender.send(({}, f"{type(error).__name__}: {error}"[:2000]))
