"""A slice of the census in benchmarks/: one layout for each kind of method, on every family of B."""

import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import census
from benchmarks.census.runner import run_layout

SLICE = [
    ("unconstrained", "float32"),
    ("toeplitz", "float32"),
    ("ball", "float32"),
    ("correlation_plain", "float32"),
    ("nonnegative_weights_ridge", "float32"),
    ("simplex_wide", "float64"),
    ("psd", "float64"),
]


@pytest.mark.parametrize(("layout", "dtype"), SLICE)
def test_no_answer_or_gradient_is_wrong_and_few_are_flagged(layout, dtype):
    counts = census.totals(census.run([layout], [dtype], count=26))[dtype]
    assert counts.wrong == counts.wrong_gradients == counts.slow == 0
    assert counts.flagged + counts.nan_gradients <= (dtype == "float32")
    assert min(counts.X_judged, counts.gradients_judged) >= 13


@pytest.mark.parametrize(
    ("layout", "dtype"), [("l1", "float64"), ("nuclear_penalty_weights", "float64"), ("rotation", "float32")]
)
def test_no_answer_or_gradient_is_wrong_in_the_extended_group(layout, dtype):
    counts = census.totals(census.run([layout], [dtype], count=8))[dtype]
    assert counts.wrong == counts.wrong_gradients == 0
    assert counts.solved - counts.flagged >= 6
    assert counts.gradients_judged >= 2


@pytest.mark.parametrize(("layout", "judged"), [("unconstrained_weights", 8), ("psd", 5)])
def test_leaving_the_fallback_out_is_no_less_safe(layout, judged):
    """The quick method proves about a third of these `PSD` problems. Which ones depends on the processor."""
    verdicts = run_layout(census.LAYOUTS[layout], "float32", seed=3, count=26, fallback=False)
    counts = census.totals(verdicts)["float32"]
    assert counts.wrong == counts.wrong_gradients == 0 and counts.gradients_judged >= judged


@pytest.mark.slow
def test_the_answers_are_right_with_the_factorisations_of_a_tpu():
    worker = subprocess.run([sys.executable, "-m", "tests.tpu_worker"], cwd=Path(__file__).parent.parent)
    assert worker.returncode == 0


@pytest.mark.parametrize("layout", ["metric_fixed_entries", "applied_nonnegative"])
def test_no_answer_or_gradient_of_a_model_is_wrong(layout):
    counts = census.totals(census.run([layout], ["float32"], count=10))["float32"]
    assert counts.wrong == counts.wrong_gradients == 0
    assert counts.solved - counts.flagged >= 5
