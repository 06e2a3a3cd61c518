"""Running what a TPU would on the CPU: a fallback in float32, and JAX's own `eigh` and `svd`.

Those stop sooner than LAPACK's.
"""

from jaxnear._jax import platforms


def use_tpu_algorithms() -> None:
    """Switch this process over for good. It reads JAX's private modules, so it stays out of the library."""
    from jax._src.interpreters import mlir
    from jax._src.lax import linalg
    from jax._src.tpu.linalg import eigh, svd

    platforms.WITH_DOUBLE.discard("cpu")
    mlir.register_lowering(linalg.eigh_p, eigh._eigh_tpu_lowering, platform="cpu")
    mlir.register_lowering(linalg.svd_p, svd._svd_tpu_lowering_rule, platform="cpu")
