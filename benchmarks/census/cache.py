"""The oracle's answers on disk, so that a second run pays only for jaxnear."""

import functools
import hashlib
import os
import pickle
from pathlib import Path

import numpy as np

from benchmarks.census.oracle import conic, conic_reference
from benchmarks.census.oracle.reference import Reference, reference
from benchmarks.census.problem import Problem

PACKAGE = Path(__file__).parent
FOLDER = PACKAGE.parent / "output" / "census"


def references(problems: list[Problem], name: str) -> list[Reference]:
    """Return the oracle's answers, from the named file for those problems that it holds."""
    path = FOLDER / _oracle_digest() / f"{name}.pickle"
    known = pickle.loads(path.read_bytes()) if path.exists() else {}
    keys = [_digest(problem) for problem in problems]
    if missing := {key: problem for key, problem in zip(keys, problems, strict=True) if key not in known}:
        known |= {key: _reference(p, np.random.default_rng(int(key, 16))) for key, p in missing.items()}
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")  # another process may be reading the file
        partial.write_bytes(pickle.dumps(known))
        partial.replace(path)
    return [known[key] for key in keys]


def _reference(problem: Problem, rng: np.random.Generator) -> Reference:
    return (conic_reference.reference if conic.is_needed(problem) else reference)(problem, rng)


def _digest(problem: Problem) -> str:
    parts = [*problem.sets, *problem.functions.values()]
    # The repr of a Python function holds its address, which differs from run to run.
    options = [{key: getattr(v, "__name__", v) for key, v in part.options.items()} for part in parts]
    names = [(part.name, option) for part, option in zip(parts, options, strict=True)]
    digest = hashlib.sha256(repr([problem.dtype, *names, *problem.functions]).encode())
    for arrays in (problem.arrays, *(part.numbers for part in parts)):
        for name, array in arrays.items():
            digest.update(f"{name}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


@functools.cache
def _oracle_digest() -> str:
    """Return a name that changes with the oracle's code, so that no answer outlives a correction."""
    sources = [PACKAGE / "problem.py", *sorted((PACKAGE / "oracle").glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
