"""The other tests compile with few optimisations. This one uses XLA's defaults, as a user does."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.compilation import quick_environment

SCRIPT = """
import sys
from benchmarks import census
(counts,) = census.totals(census.run([sys.argv[1]], [sys.argv[2]], count=13)).values()
print(counts.wrong + counts.wrong_gradients, counts.flagged + counts.nan_gradients, counts.gradients_judged)
"""


@pytest.mark.parametrize(
    ("layout", "dtype"), [("toeplitz", "float64"), pytest.param("simplex", "float32", marks=pytest.mark.slow)]
)
def test_answers_and_gradients_are_right(layout, dtype):
    environment = {name: value for name, value in os.environ.items() if name not in quick_environment()}
    command, root = [sys.executable, "-c", SCRIPT, layout, dtype], Path(__file__).parent.parent
    output = subprocess.run(command, env=environment, cwd=root, capture_output=True, text=True, check=True)
    wrong, flagged, judged = map(int, output.stdout.split())
    assert wrong == 0 and flagged <= (dtype == "float32") and judged >= 6
