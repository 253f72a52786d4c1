"""Diffusion tensors as six numbers."""

from typing import Literal

from numpy.typing import ArrayLike

from rprox._input.arrays import as_array, packing_places
from rprox._input.arrays import packed as _packed
from rprox._types import Array

__all__ = ["pack_tensors", "unpack_tensors"]


def unpack_tensors(packed: ArrayLike, order: Literal["dipy", "fsl", "mrtrix"] = "dipy") -> Array:
    """Turn six numbers per voxel into symmetric 3 x 3 matrices, of the same dtype.

    Parameters
    ----------
    packed : array_like, shape (..., 6)
    order : {"dipy", "fsl", "mrtrix"}
        DIPY, NIfTI and ANTs store xx, xy, yy, xz, yz, zz. FSL stores xx, xy, xz, yy, yz, zz.
        MRtrix stores xx, yy, zz, xy, xz, yz.

    Returns
    -------
    ndarray, shape (..., 3, 3)

    Examples
    --------
    >>> rp.unpack_tensors([1, 2, 3, 4, 5, 6], "fsl")
    array([[1, 2, 3],
           [2, 4, 5],
           [3, 5, 6]])
    """
    array = as_array(packed, "packed")
    if array.shape[-1:] != (6,):
        raise ValueError(f"packed must have shape (..., 6), but has shape {array.shape}")
    return array.take(packing_places(order), axis=-1)


def pack_tensors(tensors: ArrayLike, order: Literal["dipy", "fsl", "mrtrix"] = "dipy") -> Array:
    """Undo `unpack_tensors`: ``(..., 3, 3)`` to ``(..., 6)``.

    Examples
    --------
    >>> rp.pack_tensors(np.diag([1, 2, 3]))
    array([1, 0, 2, 0, 0, 3])
    """
    array = as_array(tensors, "tensors")
    if array.shape[-2:] != (3, 3):
        raise ValueError(f"tensors must have shape (..., 3, 3), but has shape {array.shape}")
    return _packed(array, order)
