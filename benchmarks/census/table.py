"""The census as tables of the results page."""

import os
import subprocess
import sys

from benchmarks.census.cache import FOLDER
from benchmarks.census.judging import Verdict
from benchmarks.census.runner import load, shares_by_family, summary, totals
from benchmarks.compilation import quick_environment
from benchmarks.timing import Options, Table

# A seed whose failures led to a change in the library would flatter it, and is replaced by a new one.
REPORT_SEEDS = {"squares": 6, "extended": 11, "large": 11, "models": 10}
# A TPU's factorisations take long to compile on the CPU, so it gets one layout for each kind of method.
TPU_LAYOUTS = (
    *("nonnegative", "nonnegative_wide", "markov", "doubly_stochastic", "psd", "correlation_floor_weights"),
    *("toeplitz", "l1", "huber", "linear_monotone", "table_of_decades", "correlation_21x21"),
)


def census(options: Options) -> Table:
    return _table(options, "Census", "squares", quick_layout="ball")


def census_extended(options: Options) -> Table:
    return _table(options, "Census of losses, penalties and further sets", "extended", quick_layout="huber")


def census_large(options: Options) -> Table:
    return _table(options, "Census of larger problems and scales", "large", quick_layout="nonnegative_tall")


def census_models(options: Options) -> Table:
    return _table(
        options, "Census of metrics, operators and sums of terms", "models", quick_layout="tridiagonal"
    )


def as_on_a_tpu(options: Options) -> Table:
    flags = "--tpu-algorithms", "--dtype", "float32"
    header, *rows = summary(_verdicts(options, "large", "ball", *flags, layouts=TPU_LAYOUTS))
    note = (
        f"{len(TPU_LAYOUTS)} layouts from the three groups, seed {REPORT_SEEDS['large']}, run on the CPU "
        "with a TPU's `eigh` and `svd` and without float64."
    )
    return Table("Census without float64", note, header, [[name.strip(), *cells] for name, *cells in rows])


def without_fallback(options: Options) -> Table:
    verdicts = [
        verdict
        for group, quick_layout in (("squares", "ball"), ("extended", "huber"))
        for verdict in _verdicts(options, group, quick_layout, "--no-fallback")
    ]
    header, *rows = shares_by_family(verdicts)
    counts = totals(verdicts).values()
    rows.append(["wrong answers, not flagged", *(t.wrong for t in counts)])
    rows.append(["wrong gradients, not flagged", *(t.wrong_gradients for t in counts)])
    note = (
        "The first two censuses, with their seeds and `fallback=False`: the share of each family of B "
        "that the quick method proves. Gaussian is the well-conditioned family, except where B is wide. "
        "Plain has no B or C."
    )
    return Table("Without the fallback", note, header, rows)


def _table(options: Options, title: str, group: str, quick_layout: str) -> Table:
    header, *rows = summary(_verdicts(options, group, quick_layout))
    note = (
        f"Seed {REPORT_SEEDS[group]}. [The method](../benchmarks.md#the-census) defines what counts as wrong."
    )
    return Table(title, note, header, [[description.strip(), *cells] for description, *cells in rows])


def _verdicts(
    options: Options, group: str, quick_layout: str, *flags: str, layouts: tuple[str, ...] = ()
) -> list[Verdict]:
    """Run one shard on each core. The cache's folder keeps each one's verdicts, and its list of failures."""
    shards = 1 if options.quick else os.cpu_count() or 1
    environment = quick_environment() | dict(os.environ)
    FOLDER.mkdir(parents=True, exist_ok=True)
    files = [FOLDER / f"verdicts-{group}{''.join(flags)}-{shard}.jsonl" for shard in range(shards)]
    processes = []
    for shard, file in enumerate(files):
        command = [sys.executable, "-m", "benchmarks.census", *([quick_layout] if options.quick else layouts)]
        command += ["--group", group, "--verbose", *flags]
        command += ["--seed", str(REPORT_SEEDS[group]), "--shard", f"{shard}/{shards}", "--save", str(file)]
        with file.with_suffix(".txt").open("w") as log:
            processes.append(subprocess.Popen(command, env=environment, stdout=log))
    codes = [process.wait() for process in processes]
    if any(codes):
        raise SystemExit(f"The census failed. Its logs are in {FOLDER}.")
    return [verdict for file in files for verdict in load(file)]
