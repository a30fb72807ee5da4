"""A master and two workers as separate processes, the jobs submitted to them, and each result against one in process.

The executors' Python has NumPy and PyArrow and nothing else; glmspark reaches them as a wheel, through --py-files.
The arguments choose among the checks `jobs` and `rich`. Each has a cluster of its own, since it kills a worker.
"""

import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pyspark
from benchmarks.portfolios import RICH
from deltalake import write_deltalake

import glmspark

ROOT = Path(__file__).resolve().parents[1]
SPARK_BIN = Path(pyspark.__file__).parent / "bin"
HOST = "127.0.0.1"
FORMULA = "claims ~ area + fuel + cover + bin(age, 25, 35, 65)"
FREQUENCY = ["--family", "poisson", "--exposure", "years"]


@dataclass(frozen=True)
class Cluster:
    folder: Path
    url: str
    workers: list[subprocess.Popen[bytes]]
    environment: dict[str, str]

    def submit(self, job: str | Path, *arguments: object) -> subprocess.Popen[bytes]:
        settings = {
            "spark.driver.host": HOST,
            "spark.ui.enabled": "false",
            "spark.executor.memory": "1g",
            "spark.cores.max": "2",
            "spark.scheduler.minRegisteredResourcesRatio": "1",
            "spark.pyspark.python": str(self.folder / "executor-python"),
            "spark.pyspark.driver.python": sys.executable,
        }
        command = [SPARK_BIN / "spark-submit", "--master", self.url, "--py-files", self.folder / "glmspark.zip"]
        command += [f"--conf={name}={value}" for name, value in settings.items()]
        script = job if isinstance(job, Path) else ROOT / "jobs" / f"{job}.py"
        return _start([*command, script, *arguments], self.folder / "job.log", self.environment)

    def finish(self, job: subprocess.Popen[bytes]) -> str:
        try:
            code = job.wait(timeout=600)
        finally:
            _kill(job)
        log = (self.folder / "job.log").read_text(errors="replace")
        if code or "which is slower" in log:
            sys.exit(f"{log[-4000:]}\nThe job failed, or its tasks could not run the package.")
        return log


@contextmanager
def running_cluster(folder: Path) -> Iterator[Cluster]:
    _package(folder)
    port = _free_port()
    url = f"spark://{HOST}:{port}"
    environment = {
        **os.environ,
        "SPARK_LOCAL_IP": HOST,
        "SPARK_HOME": str(SPARK_BIN.parent),
        "SPARK_DAEMON_JAVA_OPTS": "-Dspark.master.rest.enabled=false",
    }
    with ExitStack() as stack:

        def daemon(name: str, role: str, *arguments: object) -> subprocess.Popen[bytes]:
            command = [SPARK_BIN / "spark-class", f"org.apache.spark.deploy.{role}", "--host", HOST, "--webui-port", 0]
            process = _start([*command, *arguments], folder / f"{name}.log", environment)
            stack.callback(_kill, process)
            return process

        daemon("master", "master.Master", "--port", port)
        _wait_for("the master", lambda: "ALIVE" in (folder / "master.log").read_text())
        size = ("--cores", 1, "--memory", "2g")
        workers = [daemon(name, "worker.Worker", *size, "--work-dir", folder / name, url) for name in ("one", "two")]
        _wait_for("the workers", lambda: (folder / "master.log").read_text().count("Registering worker") >= 2)
        yield Cluster(folder, url, workers, environment)


def _package(folder: Path) -> None:
    subprocess.run([sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", folder, ROOT], check=True)
    # A wheel is a zip file, and Spark puts only files of that name on the executors' path.
    shutil.copy(next(folder.glob("glmspark-*.whl")), folder / "glmspark.zip")
    libraries = folder / "libraries"
    libraries.mkdir()
    for module in (np, pa):
        package = Path(str(module.__file__)).parent
        for part in (package, *package.parent.glob(f"{package.name}.libs")):
            (libraries / part.name).symlink_to(part)
    python = folder / "executor-python"
    path, executable = shlex.quote(str(libraries)), shlex.quote(sys.executable)
    python.write_text(f'#!/bin/sh\nPYTHONPATH="$PYTHONPATH":{path} exec {executable} -S "$@"\n')
    python.chmod(0o755)


def _start(command: list[object] | list[Path | str], log: Path, environment: dict[str, str]) -> subprocess.Popen[bytes]:
    with log.open("wb") as stream:
        return subprocess.Popen(list(map(str, command)), stdout=stream, stderr=stream, env=environment, cwd=log.parent)


def _kill(process: subprocess.Popen[bytes]) -> None:
    with suppress(psutil.Error):
        for member in [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]:
            with suppress(psutil.Error):
                member.kill()
    process.wait()


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


def _wait_for(what: str, is_ready: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 180
    while not is_ready():
        if time.monotonic() > deadline:
            sys.exit(f"Gave up waiting for {what}.")
        time.sleep(0.02)


def _is_reading(worker: subprocess.Popen[bytes]) -> bool:
    with suppress(psutil.Error):
        children = psutil.Process(worker.pid).children(recursive=True)
        return any(file.path.endswith(".parquet") for child in children for file in child.open_files())
    return False


def check(what: str, actual: glmspark.Model, expected: glmspark.Model) -> None:
    ours, theirs = ([(row["estimate"], row["std_error"]) for row in model.coefficients] for model in (actual, expected))
    np.testing.assert_allclose(ours, theirs, rtol=1e-8)
    assert actual.statistics.n_rows == expected.statistics.n_rows
    print(f"ok   {what}", flush=True)


def saved(path: Path) -> glmspark.Model:
    model = glmspark.load(path)
    assert isinstance(model, glmspark.Model)
    return model


def run_jobs(cluster: Cluster) -> None:
    folder, out = cluster.folder, cluster.folder / "model.json"
    policies, many = folder / "policies", folder / "many"
    policies.mkdir()
    many.mkdir()
    for part in range(4):
        pq.write_table(glmspark.simulate_portfolio(250_000, part), policies / f"{part}.parquet")
    for copy in range(240):
        os.link(policies / f"{copy % 4}.parquet", many / f"{copy}.parquet")

    def in_process(formula: str, data: Path) -> glmspark.Model:
        return glmspark.glm(formula, data, family="poisson", exposure="years", engine="local")

    continuous = f"{FORMULA} + log(years)"
    cluster.finish(
        cluster.submit("fit", policies, "--formula", continuous, *FREQUENCY, "--memory-gb", 0.01, "--out", out)
    )
    assert saved(out).to_dict()["passes"] > 2
    check("fit, with the cells left on the cluster", saved(out), in_process(continuous, policies))

    write_deltalake(folder / "delta", pq.read_table(policies), partition_by=["area"])
    cluster.finish(
        cluster.submit("fit", folder / "delta", "--formula", continuous, *FREQUENCY, "--memory-gb", 0.01, "--out", out)
    )
    check("fit of a Delta table, without its connector", saved(out), in_process(continuous, policies))

    state = folder / "state"
    cluster.finish(cluster.submit("stream", policies, "--formula", FORMULA, *FREQUENCY, "--state", state, "--once"))
    check("stream", saved(state), in_process(FORMULA, policies))

    cluster.finish(cluster.submit("score", out, policies, "--out", folder / "priced"))
    total = pq.read_table(folder / "priced")["prediction"].to_numpy().sum()
    np.testing.assert_allclose(total, pq.read_table(policies)["claims"].to_numpy().sum(), rtol=1e-8)
    print("ok   score", flush=True)

    job = cluster.submit("fit", many, "--formula", FORMULA, *FREQUENCY, "--out", out)
    _wait_for("a task on the first worker", lambda: _is_reading(cluster.workers[0]) or job.poll() is not None)
    _kill(cluster.workers[0])
    assert re.search(r"Starting task \d+\.1 ", cluster.finish(job)), "no task had to be run again"
    check("fit, with a worker killed in the middle of its task", saved(out), in_process(FORMULA, many))


def run_rich(cluster: Cluster) -> None:
    out, signal = cluster.folder / "model.json", cluster.folder / "paused"
    data, formula = RICH.folder(2_000_000), "claims ~ " + " + ".join([*RICH.levels, *RICH.slopes])

    def in_process(formula: str) -> glmspark.Model:
        return glmspark.glm(formula, data, family="poisson", exposure="exposure", engine="local")

    expected = in_process(formula)

    def check_route(rows: str, cells: str) -> None:
        route = saved(out).to_dict()["route"]
        assert route == expected.to_dict()["route"] | {"rows": rows, "cells": cells}, route

    options = ["--formula", formula, "--family", "poisson", "--exposure", "exposure", "--out", out]
    cluster.finish(cluster.submit("fit", data, *options))
    check_route("files on the driver", "blocks")
    check("rich, read by the driver", saved(out), expected)

    cluster.finish(cluster.submit(ROOT / "scripts" / "frame_fit.py", data, formula, out, "arrow", 4))
    check_route("mapInArrow", "blocks")
    check("rich, scanned by Spark, with the blocks brought to the driver", saved(out), expected)

    slopes = f"claims ~ {' + '.join([*RICH.levels][:3] + [*RICH.slopes][:1])}"
    cluster.finish(cluster.submit(ROOT / "scripts" / "frame_fit.py", data, slopes, out, "group_by", 0.001))
    check_route("groupBy", "on the executors")
    check("a groupBy whose groups stay on the executors", saved(out), in_process(slopes))

    job = cluster.submit(ROOT / "scripts" / "paused_fit.py", data, formula, out, signal)
    _wait_for("the third pass", lambda: signal.exists() or job.poll() is not None)
    _kill(cluster.workers[0])
    signal.unlink(missing_ok=True)
    assert re.search(r"No more replicas available for rdd_", cluster.finish(job)), "no block was lost"
    check_route("files in Spark tasks", "on the executors")
    check("rich, with a worker and its blocks lost between two passes", saved(out), expected)


if __name__ == "__main__":
    checks = {"jobs": run_jobs, "rich": run_rich}
    if unknown := set(sys.argv[1:]) - set(checks):
        sys.exit(f"There is no check {min(unknown)!r}. Choose among: {', '.join(checks)}.")
    for name in sys.argv[1:] or checks:
        with tempfile.TemporaryDirectory() as scratch, running_cluster(Path(scratch)) as started:
            checks[name](started)
