"""Running JAX's TPU algorithms for `eigh` and `svd` on the CPU. They stop sooner than LAPACK's."""


def use_tpu_algorithms() -> None:
    """Switch this process over for good. It reads JAX's private modules, so it stays out of the library."""
    from jax._src.interpreters import mlir
    from jax._src.lax import linalg
    from jax._src.tpu.linalg import eigh, svd

    mlir.register_lowering(linalg.eigh_p, eigh._eigh_tpu_lowering, platform="cpu")
    mlir.register_lowering(linalg.svd_p, svd._svd_tpu_lowering_rule, platform="cpu")
