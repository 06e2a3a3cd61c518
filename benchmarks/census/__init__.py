"""A census of seeded problems, solved by jaxnear and judged by an independent oracle.

Seeds 0 to 2 are for development. Figures that are reported come from any other seed.
"""

from benchmarks.census.judging import Verdict
from benchmarks.census.layouts import LAYOUTS
from benchmarks.census.runner import Totals, regressions, run, run_problem, single, totals

__all__ = ["LAYOUTS", "Totals", "Verdict", "regressions", "run", "run_problem", "single", "totals"]
