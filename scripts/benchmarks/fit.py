"""Fit time and peak memory of glmspark beside MLlib and glum, each ratio against its target."""

import argparse
import sys
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby, product
from pathlib import Path
from typing import Any

from benchmarks import contenders
from benchmarks.harness import Measurement, argument_parser, data_files, isolated
from benchmarks.portfolios import MOTOR, RICH, WORKLOADS
from benchmarks.targets import CHECKS, MOST_GB, TARGETS, Run

CONTENDERS: dict[str, Callable[..., dict[str, Any]]] = {
    "local": contenders.in_process,
    "numpy": contenders.without_compiled_loops,
    "where": contenders.with_filter,
    "delta": contenders.delta_table,
    "splines": contenders.with_splines,
    "decode": contenders.decoding,
    "glum": contenders.glum,
    "spark": contenders.spark_path,
    "filtered": contenders.spark_frame,
    "joined": partial(contenders.spark_frame, is_joined=True),
    "scanned": contenders.spark_scan,
    "executors": contenders.on_the_executors,
    "frame-group": partial(contenders.spark_frame, route="group_by"),
    "frame-arrow": partial(contenders.spark_frame, route="arrow"),
    "scan": contenders.bare_scan,
    "mllib": contenders.mllib,
}
PEERS = ("glum", "mllib")
EVERY_WORKLOAD = [*WORKLOADS, "rich"]
# The peers stop at their own default tolerances.
AGREEMENT = 5e-3


def chosen_runs(arguments: argparse.Namespace) -> list[Run]:
    """The contenders that were named, or else those that the targets need."""
    runs = {run for target in TARGETS if target.check in arguments.checks for run in (target.above, target.below)}
    if arguments.contenders:
        cases = product(EVERY_WORKLOAD, (CHECKS[check] for check in arguments.checks), arguments.contenders)
        runs = {Run(workload, family, scale, name) for workload, (family, scales), name in cases for scale in scales}
    chosen = (
        run for run in runs if run.workload in arguments.workloads and (run.scale == 1 or not given(arguments, run))
    )
    return sorted(chosen, key=lambda r: (EVERY_WORKLOAD.index(r.workload), r[1:3], list(CONTENDERS).index(r.contender)))


def given(arguments: argparse.Namespace, run: Run) -> Path | None:
    folder: Path | None = arguments.rich_data if run.workload == "rich" else arguments.data
    return folder and folder.resolve()


def task_of(arguments: argparse.Namespace, run: Run) -> contenders.Task:
    portfolio, rows = (RICH, arguments.rows // 2) if run.workload == "rich" else (MOTOR, arguments.rows)
    files = data_files(given(arguments, run) or portfolio.folder(rows * run.scale)) * arguments.copies
    return contenders.Task(files, WORKLOADS.get(run.workload, list(RICH.levels)), run.family, tuple(portfolio.slopes))


def largest_difference(ours: Measurement, theirs: Measurement) -> float | None:
    mine, other = ours.result.get("effects"), theirs.result.get("effects")
    if not mine or not other:
        return None
    return float(max(abs(value - other[key]) for key, value in mine.items() if key[0] != "Intercept"))


def measure(arguments: argparse.Namespace, runs: list[Run], done: dict[Run, Measurement]) -> Iterator[str]:
    """Of one model on one portfolio. Prints the figures, and yields the faults."""
    workload, family, scale, _ = runs[0]
    task, first = task_of(arguments, runs[0]), None
    print(f"\n{workload}, {family}{f', {scale} times the rows' * (scale > 1)}")
    print(f"{'':12}{'seconds':>9}{'peak GB':>9}{'Python':>8}{'difference':>12}  route")
    for run in runs:
        name = run.contender
        measured = isolated(CONTENDERS[name], task, memory_gb=arguments.memory_gb)
        if measured.failure is not None:
            print(f"{name:12}failed: {' '.join(measured.failure.split())[:200]}", flush=True)
            yield from [] if name in PEERS else [f"{name} failed on {workload}, {family}."]
            continue
        gap = None if first is None else largest_difference(first, measured)
        done[run], first = measured, first or measured
        figures = f"{measured.result['seconds']:9.2f}{measured.peak_gb:9.2f}{measured.python_peak_gb:8.2f}"
        route = measured.result.get("route", "")
        print(f"{name:12}{figures}{'' if gap is None else f'{gap:.1e}':>12}  {route}", flush=True)
        if gap is not None and gap > AGREEMENT:
            yield f"{name} disagrees on {workload}, {family}."


def judge(runs: list[Run], done: dict[Run, Measurement]) -> Iterator[str]:
    """Prints each target that the runs bear on, and yields those that are not met."""
    rows = []
    for target in TARGETS:
        if target.above in runs and target.below in runs:
            above, below = (done[run].result["seconds"] if run in done else float("nan") for run in target[1:3])
            bound = f"{'at least' if target.is_floor else 'at most'} {target.bound:.3g}"
            rows.append((target.below, target.title, above / below, bound, target.is_met_by(above / below)))
    for run, most in MOST_GB.items():
        if run in done:
            peak = done[run].peak_gb
            rows.append((run, f"{run.contender}, peak GB", peak, f"at most {most:g}", peak <= most))
    print()
    for run, title, figure, bound, is_met in rows:
        print(f"{run.family:9}{title:28}{run.workload:11}{figure:7.2f}  {bound:15}{'met' if is_met else 'MISSED'}")
        yield from [] if is_met else [f"Missed on {run.workload}, {run.family}: {title}."]


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("--rich-data", type=Path, help="as --data, for rich, which otherwise has half of --rows")
    parser.add_argument("--workloads", nargs="+", choices=EVERY_WORKLOAD, default=EVERY_WORKLOAD)
    parser.add_argument(
        "--checks", "--family", nargs="+", choices=list(CHECKS), help="default: all, or with --contenders poisson"
    )
    parser.add_argument("--contenders", nargs="+", choices=list(CONTENDERS), help="default: what the targets need")
    parser.add_argument("--copies", type=int, default=1, help="list the files this many times over")
    arguments = parser.parse_args()
    arguments.checks = arguments.checks or (["poisson"] if arguments.contenders else list(CHECKS))
    runs = chosen_runs(arguments)
    done: dict[Run, Measurement] = {}
    faults = [
        fault for _, of_task in groupby(runs, lambda r: r[:3]) for fault in measure(arguments, list(of_task), done)
    ]
    faults += judge(runs, done)
    print(*faults, sep="\n", file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
