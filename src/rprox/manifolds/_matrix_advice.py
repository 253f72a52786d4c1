"""Why matrices are not positive definite, and the remedy that fits all that were given."""

import numpy as np

from rprox._input import spectra
from rprox._input.arrays import PACKINGS, packed
from rprox._input.null_spaces import advise_dropping, clashing_channels
from rprox._types import Array

_FLOOR = "rprox.floor_eigenvalues raises it"
BANDS_LAST = (
    "; for (trials, n, n, bands), as from pyRiemann's cospectra, pass np.moveaxis(X, -1, 1)"
)
_BURES = (
    ". Or use the manifold rprox.BuresWasserstein({}), which takes singular matrices, but whose "
    "metric depends on the units of the channels"
)
_DROP = "filter with the mask from contains"


def advise(x: Array, defect: str, among: Array) -> str:
    """Explain the finite matrix `x`, one of the stack `among`."""
    variances = spectra.variances_of(x)
    sample = _finite_sample(among)
    if not x.any() and _most_fail(sample):
        return f"it is zero, and so rank-deficient, as in a background. {_DROP.capitalize()}"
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
        if other_order := advise_on_order(sample):
            return f"it is not positive definite. {other_order}"
        if _most_fail(sample):
            return (
                "it is not positive definite: it has a negative eigenvalue. Most of the data fail, "
                f"so check that they are covariances or tensors at all; or {_DROP}"
            )
        return (
            "it is not positive definite: it has a negative eigenvalue, as unconstrained fits "
            f"may. {_FLOOR}; or {_DROP}"
        )
    other_metric = "" if np.iscomplexobj(x) else _BURES.format(len(x))
    return f"it is rank-deficient (singular to rounding){_low_rank(x, sample)}{other_metric}"


def _finite_sample(among: Array) -> Array:
    among = among[:: 1 + len(among) * max(among.shape[-1], 20) ** 3 // 10**9]
    return np.asarray(among[np.isfinite(among).all(axis=(1, 2))] * 1.0)


def _definite(matrices: Array) -> Array:
    return np.asarray(
        (spectra.variances_of(matrices) > 0).all(axis=-1)
        & (spectra.correlation_eigenvalues(matrices)[..., 0] > 1e-14)
    )


def _most_fail(matrices: Array) -> bool:
    """A single matrix says nothing about the data."""
    return len(matrices) > 1 and bool(_definite(matrices).mean() < 0.5)


def advise_on_order(tensors: Array) -> str | None:
    """Notice finite ``(N, n, n)`` matrices that are tensors unpacked in the wrong order."""
    tensors = tensors[:: 1 + len(tensors) // 10**5]
    tensors = tensors[tensors.any(axis=(1, 2))]
    if tensors.shape[1:] != (3, 3) or np.iscomplexobj(tensors) or len(tensors) < 10:
        return None
    if not _most_fail(tensors):
        return None
    shares = {
        (used, true): _definite(packed(tensors, used)[:, places]).mean()
        for used in PACKINGS
        for true, places in PACKINGS.items()
    }
    used, true = max(shares, key=shares.__getitem__)
    if shares[used, true] <= 0.5:
        return None
    return (
        f'They look like six numbers in the order "{true}" that were unpacked as "{used}": '
        f'rprox.unpack_tensors(rprox.pack_tensors(X, "{used}"), "{true}") makes '
        f"{shares[used, true]:.0%} of them positive definite"
    )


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
    others, among = among, np.concatenate([x[None], among])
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
    if _most_fail(others) and (channels := clashing_channels(others, epsilon)):
        return f": the null spaces of the matrices differ {advise_dropping(channels)}"
    if spectra.swamping(variances, 1e-3).max() < 1:
        remedy = "rprox.shrink(X)"
    elif variances.min() > 0:
        remedy = 'rprox.shrink(X, target="diagonal"), since the channels differ widely in scale'
    elif _most_fail(others):
        constant = np.flatnonzero(variances.min(axis=0) <= 0).tolist()
        return (
            f": channels {constant} are constant in some matrices. Drop them from all, "
            'and with few samples also use rprox.shrink(X, target="diagonal")'
        )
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


def advise_on_packing(numbers: Array) -> str:
    """Explain six numbers in place of a tensor, with the order that makes more of them definite."""
    sample = np.nan_to_num(numbers.reshape(-1, 6).real.astype(float), posinf=0, neginf=0)
    sample = sample[:: 1 + len(sample) // 10**5]
    best = max(PACKINGS, key=lambda order: _definite(sample[:, PACKINGS[order]]).sum())
    return f'; for six numbers per tensor, use rprox.unpack_tensors(X, "{best}")'
