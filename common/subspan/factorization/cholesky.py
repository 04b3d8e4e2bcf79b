"""The Cholesky factor of a dense matrix.

SciPy's own wrappers hold the interpreter lock, so its LAPACK is called through ctypes, which releases it.
"""

import ctypes
import functools
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from subspan.arrays import Floats


class Cholesky:
    """The factorisation K = L L', computed in place from a C-ordered array of K's lower triangle."""

    def __init__(self, lower: Floats) -> None:
        self._factor = np.ascontiguousarray(lower)
        self._size = len(lower)
        # LAPACK reads a C-ordered array as its transpose, so the triangle is its upper one.
        self._call("potrf", b"U", self._size, self._factor, self._size)

    def log_determinant(self) -> float:
        return 2 * float(np.log(self._factor.diagonal()).sum())

    def solve(self, vector: Floats) -> Floats:
        """Return K⁻¹ `vector`."""
        solution = np.array(vector, self._factor.dtype)
        self._call("potrs", b"U", self._size, 1, self._factor, self._size, solution, self._size)
        return solution.astype(float)

    def roots(self, vectors: Floats) -> Floats:
        """Return L⁻¹ x for each row x of `vectors`."""
        roots = np.array(vectors, self._factor.dtype, order="C")
        self._call(
            "trtrs", b"U", b"T", b"N", self._size, len(roots), self._factor, self._size, roots, self._size
        )
        return roots

    def quadratic_forms(self, vectors: Floats) -> Floats:
        """Return x' K⁻¹ x for each row x of `vectors`."""
        roots = self.roots(vectors)
        return np.asarray(np.einsum("km,km->k", roots, roots), float)

    def inverse(self) -> Floats:
        """Return an array whose lower triangle is that of K⁻¹."""
        inverse = self._factor.copy()
        self._call("potri", b"U", self._size, inverse, self._size)
        return inverse

    def _call(self, name: str, *arguments: bytes | int | Floats) -> None:
        if not self._size:
            return
        status = ctypes.c_int()
        routine = _routine(("s" if self._factor.dtype == np.float32 else "d") + name, len(arguments) + 1)
        routine(*map(_pointer, arguments), ctypes.byref(status))
        if status.value:
            raise np.linalg.LinAlgError(f"LAPACK's {name} returned {status.value}.")


@functools.cache
def _routine(name: str, count: int) -> Any:
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(address)


def _pointer(argument: bytes | int | Floats) -> object:
    if isinstance(argument, int):
        return ctypes.byref(ctypes.c_int(argument))
    return argument if isinstance(argument, bytes) else argument.ctypes.data
