"""Arrays of which each problem of a batch gets its own part."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rprox._input.arrays import as_array
from rprox._input.parameters import integer
from rprox._types import Array

Given: TypeAlias = ArrayLike | tuple[ArrayLike, ...]


class Data:
    """The arrays, borrowed, and the shape of the batch that their first axes span."""

    def __init__(self, data: Given = (), batch_ndim: int | None = None) -> None:
        self.arrays = tuple(
            as_array(each, "data") for each in (data if isinstance(data, tuple) else (data,))
        )
        self.batch_ndim = 1 if batch_ndim is None else integer(batch_ndim, "batch_ndim", 0)
        shapes = [each.shape[: self.batch_ndim] for each in self.arrays]
        try:
            self.batch = np.broadcast_shapes(*shapes)
        except ValueError:
            shapes = [()]
        if any(len(shape) < self.batch_ndim for shape in shapes):
            raise ValueError(
                f"the first {self.batch_ndim} axes of data are batch axes, which must exist and "
                f"broadcast, but the shapes are {[each.shape for each in self.arrays]}; give what "
                "all problems share an axis of length 1, or for one problem pass batch_ndim=0"
            )
        self._last: tuple[int, tuple[Any, ...]] = -1, ()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last": (-1, ())}

    def places(self) -> Array | None:
        """What tells the core the shape of the batch. Its entries are never read."""
        return np.zeros(self.batch) if self.arrays else None

    def part(self, place: int) -> tuple[Any, ...]:
        """The same objects for as long as the place stays, so that caches can tell."""
        last = self._last
        if last[0] != place:
            if math.prod(self.batch) == 0:
                return tuple(
                    np.ones(each.shape[self.batch_ndim :], each.dtype) for each in self.arrays
                )
            index = np.unravel_index(place, self.batch)
            whole = (
                np.broadcast_to(each, self.batch + each.shape[self.batch_ndim :])
                for each in self.arrays
            )
            last = self._last = place, tuple(np.array(each[index]) for each in whole)
        return last[1]

    def by_place(self, function: Callable[..., Any] | None) -> Callable[..., Any] | None:
        """Return the function for the core, which passes the problem's place last."""
        if function is None or not self.arrays:
            return function
        return lambda *given: function(*given[:-1], *self.part(given[-1]))


NO_DATA = Data()


class LastCall:
    """What a function returned for the last point and data that it saw."""

    def __init__(self) -> None:
        self._entry: tuple[Array, tuple[Any, ...], Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return LastCall, ()

    def keep(self, x: Array, data: tuple[Any, ...], result: Any) -> Any:
        self._entry = x, data, result
        return result

    def find(self, x: Array, data: tuple[Any, ...]) -> Any:
        """Return None if the point or the data are others."""
        entry = self._entry
        if entry is None or not all(a is b for a, b in zip(data, entry[1], strict=True)):
            return None
        return entry[2] if np.array_equal(entry[0], x) else None
