"""Type aliases."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | None
Size: TypeAlias = int | Sequence[int] | None
# A term as the compiled core reads it: one (kind, scale, *arguments) per summand.
Parts: TypeAlias = tuple[tuple[Any, ...], ...]
