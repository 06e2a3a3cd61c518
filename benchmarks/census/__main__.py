"""Solve seeded problems with jaxnear, and count the answers that are wrong, flagged or slow."""

import argparse
import json
import re
import time
from pathlib import Path

import jaxnear
from benchmarks.census.judging import Verdict
from benchmarks.census.layouts import matching
from benchmarks.census.runner import (
    DESCRIPTIONS,
    DTYPES,
    MANY_STEPS,
    Totals,
    load,
    regressions,
    run_layout,
    totals,
)
from benchmarks.tpu_algorithms import use_tpu_algorithms

HEADINGS = ("count", "solved", "WRONG", "WRONG∇", "flagged", "unrepr", "NaN∇", "slow", "X seen", "∇ seen")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.census", description=__doc__)
    parser.add_argument("patterns", nargs="*", help="layout names or shell patterns; all by default")
    parser.add_argument("--dtype", choices=DTYPES, help="both by default")
    parser.add_argument("--seed", type=int, default=0, help="0 to 2 for development, others for reports")
    parser.add_argument("--count", type=int, help="problems for each layout and dtype")
    parser.add_argument("--verbose", action="store_true", help="list each failing problem")
    parser.add_argument("--save", type=Path, metavar="FILE", help="store the verdicts, as lines of JSON")
    parser.add_argument(
        "--against", type=Path, metavar="FILE", help="list what was right there and is flagged"
    )
    parser.add_argument("--shard", default="0/1", metavar="i/n", help="every nth layout from the ith, i < n")
    parser.add_argument("--tpu-algorithms", action="store_true", help="for `eigh` and `svd`, run on the CPU")
    options = parser.parse_args()
    shard = re.fullmatch(r"(\d+)/(\d+)", options.shard)
    if not shard or int(shard[1]) >= int(shard[2]):
        parser.error("--shard takes i/n with 0 ≤ i < n, such as 0/2 and 1/2")
    try:
        options.layouts = matching(options.patterns)[int(shard[1]) :: int(shard[2])]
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
    return (
        f"    {v.layout} {v.dtype} #{v.index} {v.family} {v.variant}: {outcome}; {'; '.join(complaints(v))}"
    )


def row(name: str, dtype: str, cells: tuple) -> str:
    return f"{name:<34}{dtype:<8}" + "".join(f"{cell:>8}" for cell in cells)


def print_totals(counts: dict[str, Totals]) -> None:
    print(f"\n{'':<62}" + "".join(f"{dtype:>18}" for dtype in counts))
    for i, description in enumerate(DESCRIPTIONS):
        print(f"{description:<62}" + "".join(f"{t[i]:>9} {t[i] / t.problems:>8.2%}" for t in counts.values()))


def main() -> None:
    options = parse()
    if options.tpu_algorithms:
        use_tpu_algorithms()
    earlier = load(options.against) if options.against else []
    print(f"jaxnear {jaxnear.__version__} in {Path(jaxnear.__file__).parent}, seed {options.seed}")
    print(row("layout", "dtype", (*HEADINGS, "seconds")), flush=True)
    verdicts: list[Verdict] = []
    for layout in options.layouts:
        for dtype in [options.dtype] if options.dtype else DTYPES:
            start = time.perf_counter()
            batch = run_layout(layout, dtype, options.seed, options.count)
            summary = row(layout.name, dtype, (*totals(batch)[dtype], f"{time.perf_counter() - start:.1f}"))
            details = [describe(v) for v in batch if options.verbose and complaints(v)]
            print(summary, *details, sep="\n", flush=True)
            verdicts += batch
            if options.save:
                options.save.write_text("".join(json.dumps(v._asdict()) + "\n" for v in verdicts))
    print_totals(totals(verdicts))
    if options.against:
        lost = regressions(verdicts, earlier)
        print(f"\n{len(lost)} answers are flagged that were right in {options.against}")
        print(*map(describe, lost), sep="\n")


if __name__ == "__main__":
    main()
