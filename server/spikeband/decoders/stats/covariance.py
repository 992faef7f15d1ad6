"""The covariance of a decoder's inputs: steadying it, and solving with it."""

import ctypes
from typing import Any

import numpy as np
from scipy.linalg import cython_lapack

# Above this many inputs a full covariance is too large to keep and too noisy to help.
FULL_COVARIANCE_INPUTS = 4096
_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def shrunk(noise: np.ndarray, bins: float) -> np.ndarray:
    """Drawn toward its diagonal, more so the fewer bins an input it was measured from."""
    variance = np.diag(noise) + 1e-6
    noise = noise * (bins / (bins + len(noise)))
    np.fill_diagonal(noise, variance)
    return noise


def solve_positive(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """matrix⁻¹ · columns, for a symmetric positive definite matrix. A ValueError if it is not one.

    `scipy.linalg.cho_solve` would lock the interpreter for 0.6 s at 4,096 inputs, and a mask would delay bins. NumPy's
    solvers round differently, so stored sessions would no longer run again bit for bit. This calls SciPy's own LAPACK.
    """
    factor, solved = (np.array(np.asarray_chkfinite(each), float, order="F") for each in (matrix, columns))
    size, count, status = (ctypes.c_int(each) for each in (*solved.shape, 0))
    if factor.shape != (size.value, size.value):
        raise ValueError(f"a matrix of shape {factor.shape} does not fit columns of shape {solved.shape}")
    _lapack("dpotrf", size, factor, size, status)
    if status.value:
        raise ValueError("the covariance is singular")
    _lapack("dpotrs", size, count, factor, size, solved, size, status)
    return solved


def _lapack(routine: str, *arguments: Any) -> None:
    capsule = cython_lapack.__pyx_capi__[routine]
    pointers = [each.ctypes.data if isinstance(each, np.ndarray) else ctypes.addressof(each) for each in arguments]
    signature = ctypes.CFUNCTYPE(None, ctypes.c_char_p, *[ctypes.c_void_p] * len(pointers))
    signature(_address_of(capsule, _name_of(capsule)))(b"U", *pointers)
