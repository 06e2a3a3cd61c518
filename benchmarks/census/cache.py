"""The oracle's answers on disk, so that a second run pays only for jaxnear."""

import functools
import hashlib
import os
import pickle
from pathlib import Path

import numpy as np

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
        known |= {key: reference(p, np.random.default_rng(int(key, 16))) for key, p in missing.items()}
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")  # another process may be reading the file
        partial.write_bytes(pickle.dumps(known))
        partial.replace(path)
    return [known[key] for key in keys]


def _digest(problem: Problem) -> str:
    digest = hashlib.sha256(repr([problem.dtype, *((s.name, s.options) for s in problem.sets)]).encode())
    for arrays in (problem.arrays, *(s.numbers for s in problem.sets)):
        for name, array in arrays.items():
            digest.update(f"{name}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


@functools.cache
def _oracle_digest() -> str:
    """Return a name that changes with the oracle's code, so that no answer outlives a correction."""
    sources = [PACKAGE / "problem.py", *sorted((PACKAGE / "oracle").glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
