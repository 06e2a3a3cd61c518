"""Settings for runs that are mostly compilation: the tests and the census. They change only the rounding."""

import importlib.metadata


def quick_environment() -> dict[str, str]:
    """Return variables that make compiling as quick as this jaxlib allows. Set them before JAX loads."""
    flags = [
        "--xla_backend_optimization_level=0",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_cpu_parallel_codegen_split_count=1",
    ]
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        flags += [
            "--xla_cpu_use_fusion_emitters=false",
            "--xla_cpu_experimental_ynn_fusion_type=",
            "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
        ]
    return {
        "XLA_FLAGS": " ".join(flags),
        "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
        "OPENBLAS_NUM_THREADS": "1",
    }
