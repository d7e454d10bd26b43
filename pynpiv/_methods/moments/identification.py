"""Whether the moments determine every parameter."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from pynpiv._call import warn
from pynpiv._errors import IdentificationError, WeakInstrumentWarning
from pynpiv._gmm.moments import Moments
from pynpiv._linalg import column_space, eigen
from pynpiv._typing import Array


def check_identified(names: Sequence[str], moments: Moments, rho: Array, jacobian: Array) -> None:
    """Judge by the canonical correlations of the residual's derivatives with the features."""
    n, m, p = jacobian.shape
    root = np.sqrt(moments.weights)[:, None]
    D = (jacobian / moments.size(rho)[:, None] * root[:, None]).reshape(n * m, p)
    norms = np.linalg.norm(D, axis=0)
    _, singular, directions = np.linalg.svd(D / np.where(norms > 0, norms, 1), full_matrices=False)
    if singular[-1] < 1e-7:
        culprits = [name for name, v in zip(names, directions[-1], strict=True) if abs(v) > 0.01]
        how = "it" if len(culprits) == 1 else "some combination of them"
        raise IdentificationError(
            f"The moments do not identify {culprits}: the residual does not change with {how}. "
            "Fix or drop a parameter, smooth any step in the residual, or start elsewhere."
        )
    if m * moments.F.shape[1] < p:
        raise IdentificationError(
            f"The instruments give only {m * moments.F.shape[1]} moments for the {p} parameters "
            f"{list(names)}. Add instruments, or drop parameters."
        )
    # The leading features only, since enough of them would fit anything.
    values, vectors = eigen(moments.gram(np.ones(n)))
    flat = values[0] > 0.5 * values[-1]
    Q = column_space(root * (moments.F if flat else moments.F @ vectors[:, -(3 * p + 5) :]))
    U = (D / norms @ (directions.T / singular)).reshape(n, m * p)
    s = np.linalg.svd((Q.T @ U).reshape(-1, p), compute_uv=False)[-1]
    if chdtrc(m * Q.shape[1] - p + 1, n * m * s**2) > 0.01:
        warn(
            f"The instruments barely identify some combination of {list(names)}: their smallest "
            f"canonical correlation with the residual's derivatives, {s:.3f}, could be chance. "
            "The intervals may be too narrow. Find stronger instruments, or drop a parameter.",
            WeakInstrumentWarning,
        )
