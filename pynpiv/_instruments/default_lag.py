"""Sets the default lag or cutoff of the errors from the scores of a line."""

import numpy as np

from pynpiv._inference.persistence import with_reach_of
from pynpiv._instruments.linear import LinearModel
from pynpiv._instruments.plain import Plain
from pynpiv._instruments.ridge import net_of
from pynpiv._sample import Sample


def with_reach(sample: Sample) -> Sample:
    if not sample.errors.chooses_reach:
        return sample
    plain = Plain.of(sample)
    model = LinearModel.of(sample, plain, plain.size)
    y, constant, X, W = plain.positions
    # The constant and the slopes are made orthogonal, so that each has its own persistence.
    regressors = np.hstack([model.pick(constant), net_of(model.gram, X, constant)])
    scores = model.fit(model.pick(y)[:, 0], regressors, model.pick(constant, W))[2]
    return with_reach_of(sample, scores.along(np.eye(1 + len(X))), slice(1, None))
