"""DeepGMM and adversarial GMM: both h and its critic are networks."""

import numpy as np
import torch
from torch import Tensor

from pynpiv._bases.network import Network
from pynpiv._bases.torch_network import NetworkSum, as_array, session
from pynpiv._gmm import torch_game as game
from pynpiv._gmm.critics import Regularizer
from pynpiv._methods.vmm.kernel_curve import Loss
from pynpiv._methods.vmm.problem import KernelProblem
from pynpiv._typing import Array


def neural_curve(
    problem: KernelProblem,
    loss: Loss,
    X: Array,
    Z: Array,
    prior: Array,
    rng: np.random.Generator,
    regularizer: Regularizer,
) -> tuple[tuple[Network, ...], Array, game.Outcome]:
    """The network of X, and the coefficients of the unpenalised columns that go beside it.

    `prior` is the kernel fit at the sample. It sets only the residual's scale and the line that
    h starts from. Softplus units give h derivatives, and unlike tanh do not sharpen into steps.
    """
    features = problem.H[:, problem.penalised == 0]
    line = np.linalg.lstsq(features, prior, rcond=None)[0]
    size = max(float(problem.moments.size(problem.y - prior)), 0.05)
    with session():
        model = NetworkSum([Network.random(np.arange(X.shape[1]), game.HIDDEN, 1, "softplus", rng)])
        inputs, linear, y = map(model.tensor, (X, features, problem.y))
        sizes = [len(model.parameters), len(line)]

        def residuals(parameters: Tensor, batch: Tensor) -> Tensor:
            weights, coefficients = torch.split(parameters, sizes)
            u = (y[batch] - linear[batch] @ coefficients)[:, None] - model(inputs[batch], weights)
            if loss.quantile is None:
                return u / size
            # The step's own slope rests on the few rows beside the curve, and stalls the game.
            # So h gets the gradient of u. It still comes to rest where the critic finds nothing.
            step = loss.quantile - torch.special.ndtr(-u.detach() / loss.bandwidth)
            return step / loss.sd + (u - u.detach())

        start = np.append(as_array(model.parameters), line)
        arguments = residuals, start, problem.sample.rows, Z, problem.moments, rng
        outcome = game.play(*arguments, optimal=problem.optimal, regularizer=regularizer)
    weights, coefficients = np.split(outcome.parameters, sizes[:1])
    return model.networks(weights), coefficients, outcome
