"""Arrays that users hand in, taken to the device without a change of meaning."""

import jax
import numpy as np

from difphys.base._types import PyTree
from difphys.errors import InputError

DOUBLE = 'call `difphys.configure(precision="double")` before you make any array'


def on_device(values: PyTree, floating: bool = False) -> jax.Array:
    """A copy that later writes to `values` do not reach, concrete even while a trace is running.

    Masked entries become NaN. Whole numbers become floats if that is asked for, or if they are too
    large for JAX's integers. A JAX array is returned as it is.
    """
    if isinstance(values, jax.Array):
        return values
    masked, array = np.ma.is_masked(values), np.asarray(values)
    whole = array.dtype.kind not in "fc"
    if whole and (floating or masked or not _fits(array)):
        array = array.astype(float)
    if masked:
        array = np.where(values.mask, np.nan, array)
    with np.errstate(over="ignore"):
        copy = np.array(array, jax.dtypes.canonicalize_dtype(array.dtype))
    if copy.dtype != array.dtype and copy.dtype.kind in "fc":
        overflows = np.count_nonzero(np.isinf(copy)) > np.count_nonzero(np.isinf(array))
        if overflows or (array.any() and not np.any(abs(copy) >= np.finfo(copy.dtype).tiny)):
            largest = abs(array[np.isfinite(array)]).max()
            raise InputError(f"{largest:.3g} is out of the range of single precision; {DOUBLE}.")
    with jax.ensure_compile_time_eval():
        return jax.device_put(copy)


def _fits(array: np.ndarray) -> bool:
    if array.dtype.kind not in "iu" or not array.size:
        return array.dtype != object  # which is how NumPy holds a Python integer over 64 bits
    kind = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
    return kind.min <= array.min() and array.max() <= kind.max
