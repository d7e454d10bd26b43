"""Fits networks to the minimum-distance criterion: gradients by torch, steps by L-BFGS or Adam."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize

from pynpiv._bases.network import Network
from pynpiv._bases.torch_network import NetworkSum, as_array, session
from pynpiv._call import track
from pynpiv._errors import NPIVError
from pynpiv._methods.average_derivative.problem import Criterion
from pynpiv._methods.average_derivative.tuning import NeuralSieve
from pynpiv._threads import one_thread
from pynpiv._typing import Array

#: The loss is on the scale of a chi-squared statistic, so a fall of less than `SETTLED` over
#: `WINDOW` steps moves no estimate by more than a small part of its standard error.
SETTLED = 0.01
WINDOW = 30
#: The learning rate of Chen, Chen and Tamer.
RATE = 0.01


class Trained(NamedTuple):
    networks: tuple[Network, ...]
    #: On the features that enter linearly.
    coefficients: Array
    losses: tuple[float, ...]
    settled: bool


def train(
    networks: tuple[Network, ...],
    Z: Array,
    features: Array,
    criterion: Criterion,
    multipliers: Array | None,
    sieve: NeuralSieve,
    by_adam: bool,
) -> Trained:
    """Minimise over the networks, with the coefficients of the features profiled out."""
    p = criterion.problem
    w = p.w / p.n
    # n times the criterion is |G u|^2. What the features can absorb is projected out of G.
    root = np.linalg.cholesky(criterion.weight).T * np.sqrt(p.n)
    Q = p.Q if multipliers is None else p.within(p.Q * multipliers[:, None])
    G = (root @ Q.T) * w
    GF = G @ features
    absorb = np.linalg.pinv(GF, 1e-9) @ G
    G -= GF @ absorb
    # The spline fit's residual variance makes the loss a chi-squared statistic in any units.
    variance = max(float(p.mean((p.y - p.nu @ criterion.spline_fit()) ** 2)), 1e-6)

    with session(), one_thread():
        model = NetworkSum(networks, sieve.device)
        inputs = model.tensor(Z)
        weights = model.tensor(w)
        lines = p.L if p.shrinkage else p.L[:, :0]
        maps = model.tensor(np.vstack([G, lines.T * w]))
        target = model.tensor(G @ p.y)

        def loss_and_gradient(vector: Array) -> tuple[float, Array]:
            parameters = model.tensor(vector).requires_grad_()
            values = model(inputs, parameters)[:, 0]
            moments, straight = torch.split(maps @ values, [len(G), lines.shape[1]])
            loss = (target - moments).square().sum()
            if p.shrinkage:
                loss = loss + p.shrinkage * (weights @ values.square() - straight @ straight)
            loss = loss / variance
            if sieve.weight_decay:
                loss = loss + sieve.weight_decay * (parameters @ parameters)
            return loss.item(), as_array(torch.autograd.grad(loss, parameters)[0])

        losses: list[float] = []
        vector = as_array(model.parameters)
        settled = True
        if networks:
            descend = _adam if by_adam else _descend
            vector, losses, settled = descend(loss_and_gradient, vector, sieve.max_steps)
        values = as_array(model(inputs, model.tensor(vector))[:, 0])
    if not np.isfinite(values).all():
        raise NPIVError('The network diverged. Raise weight_decay, or use sieve="spline".')
    return Trained(model.networks(vector), absorb @ (p.y - values), tuple(losses), settled)


def _adam(function: Any, start: Array, steps: int) -> tuple[Array, list[float], bool]:
    """Full-batch Adam. Stopping after so many steps is what regularises the paper's network."""
    parameters = torch.tensor(start)
    optimiser = torch.optim.Adam([parameters], RATE)
    losses = []
    for _ in track(range(steps), "Training"):
        loss, gradient = function(parameters.numpy())
        parameters.grad = torch.from_numpy(gradient)
        optimiser.step()
        losses.append(loss)
    return parameters.numpy(), losses, True


def _descend(function: Any, start: Array, max_steps: int) -> tuple[Array, list[float], bool]:
    losses: list[float] = []
    steps = track(range(max_steps), "Training")

    def record(intermediate_result: Any) -> None:
        losses.append(float(intermediate_result.fun))
        next(steps, None)
        if len(losses) > WINDOW and losses[-WINDOW - 1] - losses[-1] < SETTLED:
            raise StopIteration

    options = {"maxiter": max_steps, "maxfun": 5 * max_steps + 20, "maxcor": 30, "ftol": 1e-12}
    result = minimize(
        function, start, method="L-BFGS-B", jac=True, callback=record, options=options
    )
    return result.x, losses, len(losses) < max_steps
