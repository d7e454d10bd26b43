"""The basis of h under the kernel critic: a line, and the features of a Gaussian kernel."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial.hermite_e import hermeval

from pynpiv._bases import kernels
from pynpiv._bases.coordinates import landmark_rows
from pynpiv._bases.local import LocalMatrix
from pynpiv._bases.pairwise import Pairwise
from pynpiv._sample import Sample
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative

LANDMARKS = 200
#: Features below this are shrunk away by any penalty on the grid.
TOLERANCE = 1e-8


@record("KernelBasis", eq=False)
class KernelBasis:
    line: Pairwise
    bandwidth: float
    landmarks: Array
    transform: Array

    @classmethod
    def of(cls, sample: Sample, stretch: Array | None = None) -> "KernelBasis":
        line = Pairwise.of(sample, "X", 1, 0, curved=())
        line = replace(line, coordinates=line.coordinates.whitened())
        Z = line.coordinates(sample.subsample_of("X"))
        bandwidth = kernels.median_distance(Z)
        if stretch is not None:
            line = replace(line, coordinates=line.coordinates.stretched(stretch))
            Z = line.coordinates(sample.subsample_of("X"))
        kernel = partial(kernels.gaussian, bandwidths=(bandwidth,))
        candidates = landmark_rows(Z, LANDMARKS * (1 if stretch is None else 3))
        return cls(line, bandwidth, *kernels.pivoted_cholesky(kernel, candidates, TOLERANCE))

    @property
    def size(self) -> int:
        return self.line.size + len(self.landmarks)

    def matrix(self, X: Array, derivative: Derivative | None = None) -> LocalMatrix:
        Z = self.line.coordinates(X)
        sections = kernels.gaussian(self.landmarks, Z, (self.bandwidth,))
        if derivative is not None:
            slopes = self.line.coordinates.slopes(derivative)
            k = int(slopes.argmax())
            gap = (Z[:, k] - self.landmarks[:, k, None]) / self.bandwidth
            hermite = hermeval(gap, np.eye(derivative.order + 1)[-1])
            sections *= hermite * (-slopes[k] / self.bandwidth) ** derivative.order
        return self.line.matrix(X, derivative).beside((self.transform.T @ sections).T)
