"""Type aliases."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | None
Size: TypeAlias = int | Sequence[int] | None
# A manifold, term or solver as the compiled core reads it. The entry "kind" says which.
Settings: TypeAlias = dict[str, Any]
# The summands of a term, each with a "scale" among its settings.
Parts: TypeAlias = tuple[Settings, ...]
