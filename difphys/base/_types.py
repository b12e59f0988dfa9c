"""Names for what annotations cannot say in Python's own types."""

from typing import Any, TypeAlias

from jaxtyping import Inexact, Shaped
from jaxtyping import PyTree as PyTree

# NumPy's or JAX's, as `namespace` finds it. No checker follows code that runs on both.
AnyArray: TypeAlias = Any
Scalar: TypeAlias = Shaped[AnyArray, ""]
Vector: TypeAlias = Inexact[AnyArray, " size"]
Matrix: TypeAlias = Inexact[AnyArray, "rows columns"]
