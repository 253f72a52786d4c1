"""Why matrices are not positive definite, and the remedy that fits all that were given."""

import numpy as np

from rprox._input import spectra
from rprox._input.arrays import packing_places
from rprox._types import Array

_FLOOR = "rprox.floor_eigenvalues raises it"
_DROP = "filter with the mask from contains"


def advise(x: Array, defect: str, among: Array) -> str:
    """Explain the finite matrix `x`, one of the stack `among`."""
    variances = spectra.variances_of(x)
    if not x.any():
        return (
            f"it is zero, and so rank-deficient, as in a background or a dropout. Either {_DROP}, "
            "or let rprox.floor_eigenvalues put a small matrix there"
        )
    if not variances.any():
        return _zero_diagonal(x)
    gap = np.abs(x - spectra.adjoint(x)).max()
    if defect == "asymmetric" and (variances.min() > 0 or gap > 1e-5 * np.abs(x).max()):
        kind = "Hermitian" if np.iscomplexobj(x) else "symmetric"
        return f"it is not {kind} (entries differ by {gap:.3g}); project symmetrises it"
    if defect == "too_far":
        return "its diagonal leaves the supported range, 1e-150 to 1e150; rescale the data"
    if variances.min() < 0 or not spectra.is_semidefinite(x):
        return (
            "it is not positive definite: it has a negative eigenvalue, as unconstrained fits "
            f"may. {_FLOOR}; or {_DROP}"
        )
    return f"it is rank-deficient (singular to rounding){_low_rank(x, among)}"


def _zero_diagonal(x: Array) -> str:
    cause = "its diagonal is zero, as in a connectome that is stored without it"
    identity, symmetric = np.eye(len(x)), spectra.symmetrized(x)
    for kind, remedy, mended in (
        ("correlations", "X + np.eye(n)", symmetric + identity),
        ("Fisher z values", "np.tanh(X) + np.eye(n)", np.tanh(symmetric) + identity),
    ):
        if np.linalg.eigvalsh(mended)[0] > 1e-10:
            return f"{cause}. If it holds {kind}, {remedy} is their correlation matrix"
    return f"{cause}. No unit diagonal makes it positive definite, so it is no correlation matrix"


def _low_rank(x: Array, among: Array) -> str:
    n, epsilon = len(x), float(np.finfo(np.float64).eps)
    among = among[:: 1 + len(among) * n**3 // 10**9]
    among = np.concatenate([x[None], among[np.isfinite(among).all(axis=(1, 2))]])
    among = among[among.any(axis=(1, 2))]
    # Rounding to float32 leaves no trace in the dtype once the array is promoted.
    if (among == among.astype(np.complex64 if np.iscomplexobj(x) else np.float32)).all():
        epsilon = float(np.finfo(np.float32).eps)
    variances = spectra.variances_of(among)
    span = spectra.common_span(among, epsilon)
    reduced = spectra.correlation_eigenvalues(spectra.restricted(among, span.basis[:, : span.rank]))
    shared = span.rank < n and (reduced[:, 0] > 1e-12).all()
    subspace = "B = rprox.common_subspace(X) gives B.T @ X @ B of full rank"
    if shared and not (among == x).all():
        return (
            f": all matrices share a null space and span {span.rank} of {n} dimensions, as after "
            f"an average reference, ICA or Maxwell filtering. {subspace}"
        )
    if spectra.swamping(variances, 1e-3).max() < 1:
        remedy = "rprox.shrink(X)"
    elif variances.min() > 0:
        remedy = 'rprox.shrink(X, target="diagonal"), since the channels differ widely in scale'
    else:
        remedy = "rprox.floor_eigenvalues(X), since a channel is constant"
    if shared:
        return (
            f", with rank {span.rank}. After an average reference or ICA, {subspace}. "
            f"With too few samples, regularise with {remedy}"
        )
    return (
        ", in directions that the other matrices span, as with fewer samples than channels. "
        f"Regularise with {remedy}; or {_DROP}"
    )


def advise_on_packing(packed: Array) -> str:
    """Explain six numbers in place of a tensor, with the order that makes more of them definite."""
    sample = np.nan_to_num(packed.reshape(-1, 6).real.astype(float), posinf=0, neginf=0)
    sample = sample[:: 1 + len(sample) // 10**5]
    counts = {}
    for order in ("dipy", "fsl"):
        counts[order] = (np.linalg.eigvalsh(sample[:, packing_places(order)])[:, 0] > 0).sum()
    best = max(counts, key=counts.__getitem__)
    return f'; for six numbers per tensor, use rprox.unpack_tensors(X, "{best}")'
