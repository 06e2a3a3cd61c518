"""The two public functions."""

import functools
import warnings
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnear._compat.code_generator import QUICK_OPTIONS, can_compile_quickly
from jaxnear._compat.kernels import unfolded
from jaxnear._compat.meshes import map_on_mesh
from jaxnear._compat.settings import pinned_settings
from jaxnear._errors import SolveError, explain
from jaxnear._jax.batch import over_batch
from jaxnear._jax.implicit import nan_unless, with_value
from jaxnear._jax.mesh import covary, on_mesh_of
from jaxnear._jax.programs import Programs
from jaxnear._pipeline.instance import Options, solve_instance
from jaxnear._pipeline.read import Arguments, doubts, dtypes, read, shapes, unreachable
from jaxnear._pipeline.vectors import as_columns
from jaxnear._progress import Callback, Subscription
from jaxnear._sets.base import Constraint
from jaxnear._sets.callables import has_function
from jaxnear._sets.norms import Loss, Norm
from jaxnear._solution import Solution

_CALLER = 3  # the stack level of the user's call, from `_run`


def solve(
    A: Any,
    constraint: Constraint,
    *,
    B: Any = None,
    C: Any = None,
    weights: Any = None,
    ridge: float | Array = 0.0,
    method: Literal["auto", "local", "dykstra"] = "auto",
    tol: float | Array | None = None,
    max_steps: int | Array | None = None,
    init: Any = None,
    callback: Callback | None = None,
    loss: Loss | None = None,
    penalty: Norm | None = None,
    fallback: bool = True,
) -> Solution:
    """Minimise ‖weights ∘ (A − B X C)‖² + ridge·‖X‖² over X in `constraint`, and report how it went.

    With a `loss` and a `penalty`, the objective is loss(weights ∘ (A − B X C)) + ridge·‖X‖² + penalty(X).

    The function is jit-compiled, pure and differentiable. It never raises because of the values in an
    array: look at `Solution.status`. Leading axes of A, B, C and weights are a batch, and broadcast.

    Args:
        A: the m×n target. Without C it may be a vector, and then so are X, `weights`, bounds and `init`.
        constraint: the set that X, of shape p×q, must lie in.
        B: m×p, of any rank. `None` is the identity.
        C: q×n, of any rank. `None` is the identity.
        weights: nonnegative, and broadcast against A. Where a weight is 0, A may hold NaN.
        ridge: a nonnegative scalar. If positive, it makes the minimiser over a convex set unique.
        method: "auto" for the best method, or "dykstra" for the iteration of Li and Lim's paper. "local" is
            "auto", but where the set is not convex a local minimum counts as `CONVERGED`.
        tol: the relative optimality residual to stop at: by default 1e-9 in float64 and 1e-5 in float32.
            A solve goes further if X is not yet right, and stops sooner if rounding allows no more.
            With 0, an iteration takes every step. Direct methods and pivoting ignore it.
        max_steps: the most iterations to take; 10,000 by default. Giving it, or a `callback`, makes a small
            problem with bounds iterate, where it would otherwise be solved more quickly by pivoting.
        init: an earlier `Solution`, or a matrix, to start from. Where the set is not convex, it is then
            the only start, and decides which local minimum is found.
        callback: a host function of (step, optimality), such as `progress_bar()`.
        loss: a function such as `L1()` or `Huber(delta)`, in place of the squared norm of the misfit.
        penalty: a norm of X to add to the objective, such as `0.1 * L1()`.
        fallback: with `False`, the methods that only ill-conditioned problems need are left out, so the
            program compiles sooner. What the rest cannot prove is `MAX_STEPS`, or a derivative of NaN.

    >>> solution = jn.solve([1.0, -1.0, 2.0], jn.Nonnegative(), B=[[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
    >>> print(jnp.array_str(solution.X, precision=3), solution.converged)
    [1.5 0. ] True
    """
    arguments = read(A, constraint, B, C, weights, ridge, tol, max_steps, init, loss, penalty)
    return _run(arguments, Options(method, fallback, strict=False), callback)[0]


def nearest(
    A: Any,
    constraint: Constraint,
    *,
    B: Any = None,
    C: Any = None,
    weights: Any = None,
    ridge: float | Array = 0.0,
    method: Literal["auto", "local", "dykstra"] = "auto",
    tol: float | Array | None = None,
    max_steps: int | Array | None = None,
    init: Any = None,
    callback: Callback | None = None,
    loss: Loss | None = None,
    penalty: Norm | None = None,
    fallback: bool = True,
) -> Array:
    """Return the X in `constraint` that minimises ‖weights ∘ (A − B X C)‖² + ridge·‖X‖².

    The arguments are those of `solve`, a `loss` and a `penalty` included. Only an X that passed the check is
    returned: on concrete input a failure raises `SolveError`, and under `jit`, `vmap` or `grad` each instance
    that failed is NaN.

    >>> X = jn.nearest([[1.0, 2.0], [2.0, 1.0]], jn.Correlation())
    >>> print(jnp.array_str(X, precision=3))
    [[1. 1.]
     [1. 1.]]
    """
    arguments = read(A, constraint, B, C, weights, ridge, tol, max_steps, init, loss, penalty)
    solution, (X, converged) = _run(arguments, Options(method, fallback, strict=True), callback)
    # Ctrl-C interrupts `block_until_ready`, but not a conversion. NumPy's is quicker than `bool`.
    if not isinstance(X, jax.core.Tracer) and not np.asarray(converged.block_until_ready()):
        raise SolveError(explain(solution, arguments, fallback))
    return X


def _run(arguments: Arguments, options: Options, callback: Callback | None) -> tuple[Solution, Any]:
    if not isinstance(options.method, str) or options.method not in ("auto", "local", "dykstra"):
        raise ValueError(f'Unknown method {options.method!r}. Write method="auto", "local" or "dykstra".')
    if not isinstance(options.fallback, bool | np.bool_):
        raise TypeError(
            f"fallback must be True or False, not {options.fallback!r}. It decides what is compiled, so "
            "under `jit` it must be static."
        )
    if callback is not None and not callable(callback):
        raise TypeError("callback must be a function of (step, optimality), such as `jn.progress_bar()`.")
    for doubt in doubts(arguments):
        warnings.warn(doubt, stacklevel=_CALLER)
    programs, given = _programs.without_functions, arguments
    if has_function(arguments.constraint):
        programs, constraint = _programs.for_functions_in(arguments.constraint)
        given = arguments._replace(constraint=constraint)
    single = all(M.ndim <= 2 for M in arguments.data().values())
    run = programs.quick if single and can_compile_quickly() else programs.default
    if callback is None:
        return run(given, None, options, unreachable(arguments))
    subscription = Subscription(callback)
    result = run(given, subscription.listener, options, unreachable(arguments))
    subscription.end_after(result[0].steps)
    return result


@pinned_settings()
def _solve_batch(
    arguments: Arguments, listener: Any, options: Options, complaint: str | None
) -> tuple[Solution, tuple[Array, Array] | None]:
    """Solve the batch. If it is strict, also return X with NaN where it failed, and whether none did."""
    with on_mesh_of(arguments):
        # An array that the caller's `jit` closes over is a constant, and XLA would compute with it slowly.
        arguments = jax.tree.map(lambda x: unfolded(x) if jnp.ndim(x) else x, arguments)
        if arguments.is_vector:
            solution = _solve_matrices(as_columns(arguments), options, listener)
            solution = solution._replace(X=solution.X[..., 0])
        else:
            solution = _solve_matrices(arguments, options, listener)
        if complaint is not None and solution._memory is not None:  # only iterations have a memory
            raise ValueError(complaint)
        if not options.strict:
            return solution, None
        converged = jnp.expand_dims(solution.converged, range(solution.status.ndim, solution.X.ndim))
        return solution, (with_value(solution.X, nan_unless(converged, solution.X)), jnp.all(converged))


def _solve_matrices(arguments: Arguments, options: Options, listener: Any) -> Solution:
    arguments = covary(arguments)
    batch, shape = shapes(arguments)
    dtype = dtypes(arguments)[1]
    for operand in arguments.constraint._operands():
        operand._check_space(shape, jnp.issubdtype(dtype, jnp.complexfloating))

    def one(A: Array, B: Any, C: Any, weights: Any, init: Any, shared: Arguments) -> Solution:
        instance = shared._replace(A=A, B=B, C=C, weights=weights, init=init)
        return solve_instance(instance, shape, options, listener)

    def every_instance(given: Arguments) -> Solution:
        batched = given.A, given.B, given.C, given.weights, given.init
        return over_batch(functools.partial(one, shared=given), batched, batch)

    return map_on_mesh(every_instance, arguments, arguments.data(), len(batch))


class _Jitted:
    """`_solve_batch` with caches of its own, for XLA's default code generator and for its quicker one."""

    def __init__(self) -> None:
        function = functools.wraps(_solve_batch)(functools.partial(_solve_batch))
        self.default = jax.jit(function, static_argnums=(2, 3))
        self.quick = jax.jit(function, static_argnums=(2, 3), compiler_options=QUICK_OPTIONS)


_programs = Programs(_Jitted)
