"""Solve seeded problems with jaxnear, and count the answers that are wrong, flagged or slow."""

import argparse
import itertools
import json
import re
import time
from pathlib import Path

import jaxnear
from benchmarks.census.judging import Verdict
from benchmarks.census.layouts import GROUPS, matching
from benchmarks.census.runner import (
    DTYPES,
    MANY_STEPS,
    load,
    regressions,
    run_layout,
    shares_by_family,
    summary,
    totals,
)
from benchmarks.tpu_algorithms import use_tpu_algorithms

HEADINGS = ("count", "solved", "WRONG", "WRONG∇", "flagged", "unrepr", "NaN∇", "slow", "X seen", "∇ seen")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.census", description=__doc__)
    parser.add_argument("patterns", nargs="*", help="layout names or shell patterns; all by default")
    parser.add_argument("--group", choices=GROUPS, default=GROUPS[0], help="where patterns are looked for")
    parser.add_argument("--dtype", choices=DTYPES, help="both by default")
    parser.add_argument("--seed", type=int, action="append", help="0 to 4 for development; repeatable")
    parser.add_argument("--count", type=int, help="problems for each layout and dtype")
    parser.add_argument("--verbose", action="store_true", help="list each failing problem")
    parser.add_argument("--save", type=Path, metavar="FILE", help="store the verdicts, as lines of JSON")
    parser.add_argument(
        "--against", type=Path, metavar="FILE", help="list what was right there and is flagged"
    )
    parser.add_argument("--shard", default="0/1", metavar="i/n", help="every nth layout from the ith, i < n")
    parser.add_argument("--tpu-algorithms", action="store_true", help="a TPU's path, run on the CPU")
    parser.add_argument("--no-fallback", action="store_true", help="solve with `fallback=False`")
    options = parser.parse_args()
    options.seeds = options.seed or [0]
    shard = re.fullmatch(r"(\d+)/(\d+)", options.shard)
    if not shard or int(shard[1]) >= int(shard[2]):
        parser.error("--shard takes i/n with 0 ≤ i < n, such as 0/2 and 1/2")
    try:
        options.layouts = matching(options.patterns, options.group)[int(shard[1]) :: int(shard[2])]
    except ValueError as error:
        parser.error(str(error))
    return options


def complaints(verdict: Verdict) -> list[str]:
    found = []
    if verdict.wrong:
        found.append("WRONG: " + ", ".join(verdict.faults))
    if verdict.gradient_faults:
        found.append("WRONG: " + ", ".join(verdict.gradient_faults))
    if verdict.flagged:
        found.append("flagged: " + (", ".join(verdict.faults) or "X is right"))
    if verdict.flagged and not verdict.representable:
        found.append("the dtype cannot hold the oracle's X")
    if verdict.gradient_nan:
        found.append("gradient is NaN")
    if verdict.steps > MANY_STEPS:
        found.append("slow")
    if found and verdict.oracle_failure:
        found.append(f"oracle: {verdict.oracle_failure}")
    return found


def describe(v: Verdict) -> str:
    outcome = f"{v.status}, {v.steps} steps, optimality {v.optimality:.1e}"
    problem = f"{v.layout} {v.dtype} seed {v.seed} #{v.index} {v.family} {v.variant}"
    return f"    {problem}: {outcome}; {'; '.join(complaints(v))}"


def row(name: str, dtype: str, cells: tuple) -> str:
    return f"{name:<34}{dtype:<8}" + "".join(f"{cell:>8}" for cell in cells)


def print_summary(rows: list[list[str]]) -> None:
    print()
    for description, *cells in rows:
        print(f"{description:<62}" + "".join(f"{cell:>26}" for cell in cells))


def main() -> None:
    options = parse()
    if options.tpu_algorithms:
        use_tpu_algorithms()
    earlier = load(options.against) if options.against else []
    print(f"jaxnear {jaxnear.__version__} in {Path(jaxnear.__file__).parent}, seeds {options.seeds}")
    print(row("layout", "dtype", (*HEADINGS, "seconds")), flush=True)
    verdicts: list[Verdict] = []
    for layout in options.layouts:
        for dtype, seed in itertools.product([options.dtype] if options.dtype else DTYPES, options.seeds):
            start = time.perf_counter()
            batch = run_layout(layout, dtype, seed, options.count, not options.no_fallback)
            counts = row(layout.name, dtype, (*totals(batch)[dtype], f"{time.perf_counter() - start:.1f}"))
            details = [describe(v) for v in batch if options.verbose and complaints(v)]
            print(counts, *details, sep="\n", flush=True)
            verdicts += batch
            if options.save:
                options.save.write_text("".join(json.dumps(v._asdict()) + "\n" for v in verdicts))
    print_summary(summary(verdicts))
    if options.no_fallback:
        print_summary(shares_by_family(verdicts))
    if options.against:
        lost = regressions(verdicts, earlier)
        print(f"\n{len(lost)} answers are flagged that were right in {options.against}")
        print(*map(describe, lost), sep="\n")


if __name__ == "__main__":
    main()
