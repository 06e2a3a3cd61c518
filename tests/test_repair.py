"""Repairing tables, with x64 off as most users have it."""

import io

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_breast_cancer

import jaxnear as jn

pytestmark = pytest.mark.usefixtures("float32")
NAMES = list("abcd")
# Higham (2002) repairs this matrix to a distance of 2.13.
TRIDIAGONAL = pd.DataFrame(2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1), NAMES, NAMES)
INVALID = pd.DataFrame(
    [[1, 0.9, 0.9, 0.2], [0.9, 1, -0.9, 0.3], [0.9, -0.9, 1, 0.1], [0.2, 0.3, 0.1, 1]], NAMES, NAMES
)


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def through_a_file(frame):
    return read(frame.to_csv())


def reference(A, weights, fixed=False):
    """Return CVXPY's repair, and its distance."""
    A, X = np.nan_to_num(np.asarray(A, float)), cp.Variable(A.shape, PSD=True)
    conditions = [cp.diag(X) == 1, cp.multiply(np.broadcast_to(fixed, A.shape), X - A) == 0]
    distance = cp.Problem(cp.Minimize(cp.norm(cp.multiply(weights, X - A), "fro")), conditions).solve(
        "CLARABEL"
    )
    return X.value, distance


@pytest.mark.filterwarnings("ignore:A is not on the scale")  # its diagonal is 2
def test_a_published_repair_in_float64_with_its_labels():
    X = jn.repair.correlation(TRIDIAGONAL)
    assert list(X.index) == list(X.columns) == NAMES and (X.dtypes == np.float64).all()
    np.testing.assert_allclose(X.loc["a"], [1, -0.8084, 0.1916, 0.1068], atol=1e-4)
    assert np.linalg.eigvalsh(X)[0] == pytest.approx(1e-8, rel=1e-4)
    assert not jax.config.read("jax_enable_x64")
    for plain in (TRIDIAGONAL.to_numpy("float32"), TRIDIAGONAL.to_numpy().tolist()):
        found = jn.repair.correlation(plain)
        assert type(found) is np.ndarray and found.flags.writeable and (found == X.to_numpy()).all()


def test_one_triangle_and_any_order_of_columns_mean_the_same():
    wanted, lower = jn.repair.correlation(INVALID), np.tri(4, k=-1, dtype=bool)
    pd.testing.assert_frame_equal(jn.repair.correlation(INVALID.where(lower).astype("Float64")), wanted)
    pd.testing.assert_frame_equal(jn.repair.correlation(INVALID[list("bcda")]), wanted[list("bcda")])
    np.testing.assert_array_equal(jn.repair.correlation(np.ma.masked_array(INVALID, ~lower)), wanted)
    for padded in (np.tril(INVALID), np.triu(INVALID, 1)):
        np.testing.assert_array_equal(jn.repair.correlation(padded), wanted)
    unindexed = jn.repair.correlation(INVALID.reset_index(drop=True))
    pd.testing.assert_frame_equal(unindexed, wanted.reset_index(drop=True))


def test_weights_and_fixed_entries_are_aligned_by_label():
    w, fixed = pd.Series([1.0, 9, 4, 2], NAMES), INVALID == 0.9
    fixed.loc["a", "c"] = fixed.loc["c", "a"] = fixed.loc["b", "a"] = False
    H = pd.DataFrame(np.sqrt(np.outer(w, w)), NAMES, NAMES)
    wanted, _ = reference(INVALID, H.to_numpy(), fixed.to_numpy())
    for weights in (w.iloc[::-1], w.to_numpy(), H.loc[list("bcda"), list("dcab")], np.triu(H)):
        X = jn.repair.correlation(INVALID, weights=weights, fixed=fixed.iloc[::-1])
        np.testing.assert_allclose(X, wanted, atol=1e-4)
        assert X.loc["a", "b"] == X.loc["b", "a"] == 0.9


def test_gaps_are_filled_as_near_to_zero_as_the_known_entries_allow():
    """With two correlations of 0.9, the third is at least 2·0.9² − 1."""
    A = np.array([[1, 0.9, 0.9, np.nan], [0.9, 1, np.nan, np.nan], [0.9, np.nan, 1, np.nan], [np.nan] * 4])
    wanted = [[1, 0.9, 0.9, 0], [0.9, 1, 0.62, 0], [0.9, 0.62, 1, 0], [0, 0, 0, 1]]
    X = jn.repair.correlation(A)
    np.testing.assert_allclose(X, wanted, atol=2e-3)
    np.testing.assert_allclose(X[~np.isnan(A)], A[~np.isnan(A)], atol=1e-8)
    np.testing.assert_allclose(jn.repair.correlation(np.full((4, 4), np.nan)), np.eye(4), atol=1e-8)


def test_a_covariance_with_gaps_ten_decades_of_variances_and_a_constant():
    data = load_breast_cancer(as_frame=True).data
    data = data.mask(np.random.default_rng(0).random(data.shape) < 0.8).assign(constant=3.0)
    S = data.cov(min_periods=20)
    X = jn.repair.covariance(S)
    assert (np.diag(X) == np.diag(S)).all() and (X == X.T).all().all() and (X["constant"] == 0).all()
    S, X = (M.to_numpy()[:-1, :-1] for M in (S, X))
    assert (
        np.isnan(S).any() and np.ptp(np.log10(np.diag(S))) > 10 and np.isfinite(np.linalg.cholesky(X)).all()
    )
    scale, known = np.sqrt(np.outer(np.diag(S), np.diag(S))), ~np.isnan(S)
    assert np.linalg.norm(((X - S) / scale)[known]) == pytest.approx(reference(S / scale, known)[1], rel=1e-6)


def test_fixed_covariances_are_kept_to_the_last_bit():
    units, fixed = np.array([1e-7, 3, 1e5, 0.7]), np.zeros((4, 4), bool)
    S, fixed[0, 1] = INVALID * np.outer(units, units), True
    X = jn.repair.covariance(S, weights=[1, 9, 4, 2], fixed=fixed)
    assert X.loc["a", "b"] == X.loc["b", "a"] == S.loc["a", "b"]
    wanted, _ = reference(INVALID, np.sqrt(np.outer([1, 9, 4, 2], [1, 9, 4, 2])), fixed)
    np.testing.assert_allclose(X / np.outer(units, units), wanted, atol=1e-4)


def test_the_gaps_of_a_row_share_what_is_left():
    P = pd.DataFrame([[0.2, None, None, 0], [0.9, 0.3, None, 0], [None, None, None, 0]], list("xyz"), NAMES)
    with pytest.raises(jn.SolveError, match="row 'y' add up to more than 1"):
        jn.repair.transitions(P, weights=[3, 1, 1, 1], fixed=P.astype("Float64") >= 0)
    X = jn.repair.transitions(P, weights=pd.Series([1, 1, 1, 3], list("dcba")), fixed=P == 0)
    wanted = [[0.2, 0.4, 0.4, 0], [0.85, 0.15, 0, 0], [1 / 3, 1 / 3, 1 / 3, 0]]
    pd.testing.assert_frame_equal(X, pd.DataFrame(wanted, P.index, NAMES, float), atol=1e-4)
    np.testing.assert_allclose(X.sum(axis=1), 1, atol=1e-14)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"A": INVALID.iloc[:3]}, ValueError, "square matrix"),
        ({"A": INVALID.rename(columns={"d": "e"})}, ValueError, "'d' only in the rows of A; 'e' only in"),
        ({"A": INVALID.replace(0.3, np.inf)}, ValueError, r"infinite at \('b', 'd'\), \('d', 'b'\)"),
        ({"A": INVALID.reset_index()}, TypeError, r"A.set_index\('index'\)"),
        ({"A": through_a_file(INVALID.reset_index(drop=True))}, ValueError, "square.*index_col=0"),
        (
            {"A": INVALID + 0.005 * np.eye(4, k=3), "fixed": INVALID == 0.2},
            jn.SolveError,
            "'d'\\) and their mirror",
        ),
        ({"A": INVALID.replace(0.2, 1.2), "fixed": INVALID == 0.2}, jn.SolveError, "beyond ±1"),
        ({"A": INVALID * 1j}, TypeError, "real"),
        ({"weights": pd.Series(1.0, list("abc"))}, ValueError, "'d' only in the columns of A"),
        ({"weights": pd.Series(1.0, list("abcdd"))}, ValueError, "'d' more than once"),
        ({"weights": [1, -1, 1, 1]}, ValueError, "negative, missing or infinite at 'b'"),
        ({"weights": np.ones(3)}, ValueError, r"shape \(3,\)"),
        ({"fixed": INVALID}, ValueError, "mask"),
        ({"A": INVALID[INVALID != 0.3], "fixed": INVALID == 0.3}, ValueError, "fixed entry is missing"),
        ({"weights": [1, 9, 4, 2], "fixed": INVALID.abs() == 0.9}, jn.SolveError, "INFEASIBLE.*Fix fewer"),
        ({"min_eigenvalue": 2}, jn.SolveError, "Lower `min_eigenvalue`"),
    ],
)
def test_a_fault_is_named(arguments, error, words):
    with pytest.raises(error, match=words):
        jn.repair.correlation(**{"A": INVALID, **arguments})


CHAIN = pd.DataFrame([[0.9, 0.1, 0], [0.2, 0.7, 0.1], [0, 0.3, 0.7]])
REORDERED = (INVALID * np.tri(4)).loc[list("bacd"), list("bacd")]


@pytest.mark.parametrize(
    ("name", "table", "words"),
    [
        ("correlation", 100 * INVALID, "not on the scale"),
        ("correlation", 1e-4 * INVALID, "not on the scale"),
        ("correlation", 1.2 * INVALID, "diagonal is not 1 at 'a'.*repair.covariance"),
        ("correlation", REORDERED, r"disagree at \('b', 'a'\),.*missing entry"),
        ("correlation", INVALID + 0.1 * np.eye(4, k=3), r"disagree at \('a', 'd'\)\. Correct"),
        ("covariance", [[0.2, 30], [30, 0.3]], "more than twice what their variances allow"),
        ("covariance", 1e-6 * (INVALID + 0.1 * np.eye(4, k=3)), "triangles of S disagree"),
        ("transitions", 100 * CHAIN, "not on the scale"),
        ("transitions", [[2, 1, 0], [1, 1, 2], [0, 2, 1]], "Divide counts"),
        ("transitions", [[1, 1, 0], [0, 0, 1], [0, 1, 0]], "Divide counts"),
        ("transitions", CHAIN / 3, "joint probabilities"),
        ("transitions", CHAIN - np.eye(3), "rates"),
        ("transitions", CHAIN.T, r"pass `P.T`"),
        ("transitions", [[0.98, 0.04, 0], [0.02, 0.95, 0.01], [0, 0.01, 0.99]], r"pass `P.T`"),
        ("transitions", CHAIN.T.replace(0.3, np.nan), r"pass `P.T`"),
        ("transitions", CHAIN.assign(total=1.0), "sum of the others"),
        ("transitions", read("state,1,2\n1,30,4\n2,7,12"), "index_col=0"),
        ("transitions", [[0, 0.9, 0.1], [1, 0.2, 0.8]], "index_col=0"),
        ("transitions", read("a,b,\n0.9,0.1,\n0.2,0.8,"), "ends in a comma"),
        ("transitions", read(CHAIN.to_csv(index=False), index_col=0), "without `index_col`"),
        ("transitions", read(CHAIN.to_csv(sep=";"), index_col=0), "`sep`"),
        ("transitions", [[90, 9.5, 0.5], [5, 80.5, 14.5], [0, 10.5, 89.5]], "percentages"),
        ("transitions", through_a_file(CHAIN), "index_col=0"),
        ("transitions", through_a_file(CHAIN).to_numpy(), "index_col=0"),
    ],
)
def test_a_misread_table_draws_a_warning_that_names_the_cause(name, table, words):
    with pytest.warns(UserWarning, match=words) as caught:
        getattr(jn.repair, name)(table)
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_rounding_gaps_and_states_never_left_draw_none():
    rounded = INVALID + 0.01 * np.eye(4, k=1)
    named = CHAIN.set_axis(["index", "search", "cart"], axis=1)
    assert np.linalg.eigvalsh(jn.repair.correlation(rounded))[0] > 0
    for table in (CHAIN + 0.04, CHAIN.mul([1, 0, 0], axis=0), CHAIN[CHAIN < 0.5], np.eye(3), named):
        np.testing.assert_allclose(np.sum(jn.repair.transitions(table), axis=1), 1)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (INVALID.map("{:.0%}".format), "'100%'. Remove the percent signs"),
        (INVALID.map(lambda x: f"{x:.1f}".replace(".", ",")), "'1,0'.*decimal="),
        (INVALID.astype(object).where(np.tri(4, dtype=bool), "–"), "column 'b'.*'–'.*na_values"),
        (INVALID.astype(str).replace("0.2", "n.a."), "'n.a.'. Replace it"),
        ([["1", "50%"], ["50%", "1"]], "percent signs"),
        (INVALID.astype(str), "dtype=float"),
    ],
)
def test_numbers_written_as_text_are_not_called_labels(table, words):
    with pytest.raises(TypeError, match=words) as caught:
        jn.repair.correlation(table)
    assert "set_index" not in str(caught.value)


def test_the_labels_of_one_axis_serve_both():
    w = pd.Series([1.0, 9, 4, 2], NAMES)
    H = pd.DataFrame(np.sqrt(np.outer(w, w)), NAMES, NAMES).loc[list("cadb"), list("cadb")]
    wanted = jn.repair.correlation(INVALID, weights=w).to_numpy()
    for table in (pd.DataFrame(INVALID.to_numpy(), index=NAMES), INVALID.reset_index(drop=True)):
        for weights in (w.iloc[::-1], w.reset_index(drop=True), H, H.set_axis(range(4), axis=1)):
            np.testing.assert_allclose(jn.repair.correlation(table, weights=weights), wanted, atol=1e-12)


def test_numbered_variables_match_their_headings_from_a_file():
    numbered = INVALID.set_axis([4, 3, 2, 1], axis=0).set_axis([4, 3, 2, 1], axis=1)
    X = jn.repair.correlation(read(numbered[[1, 2, 3, 4]].to_csv(), index_col=0))
    np.testing.assert_allclose(X[["4", "3", "2", "1"]], jn.repair.correlation(INVALID), atol=1e-12)


@pytest.mark.parametrize(
    ("row", "words"),
    [([1.2, 0, 0], "between 0 and 1"), ([0.6, 0.6, 0], "more than 1"), ([0.3, 0.3, 0.3], "less than 1")],
)
def test_fixed_probabilities_that_cannot_hold_are_named(row, words):
    with pytest.raises(jn.SolveError, match=words):
        jn.repair.transitions([row, [0.2, 0.7, 0.1]], fixed=[[True] * 3, [False] * 3])


def test_the_result_has_labels_of_its_own():
    frame = INVALID.copy(deep=True)
    X = jn.repair.correlation(frame)
    X.index.name = X.columns.name = "repaired"
    assert frame.index.name is None and frame.columns.name is None


def test_an_unknown_variance_is_not_invented():
    with pytest.raises(ValueError, match="variance is missing or negative at 'a', 'b', 'c', 'd'"):
        jn.repair.covariance(INVALID[INVALID != 1])


def test_a_transformation_is_refused():
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(jn.repair.correlation)(INVALID.to_numpy())
