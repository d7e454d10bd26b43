"""The game between a model and a neural critic, played by optimistic Adam."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pynpiv._bases.coordinates import content_order
from pynpiv._bases.kernels import median_distance
from pynpiv._bases.network import Network
from pynpiv._bases.torch_network import NetworkSum, as_array
from pynpiv._call import track
from pynpiv._errors import NPIVError
from pynpiv._gmm.critics import Regularizer
from pynpiv._gmm.moments import Moments
from pynpiv._sample import Rows
from pynpiv._tuning.folds import folds
from pynpiv._typing import Array

HIDDEN = (50, 20)
MODEL_RATE = 5e-4
CRITIC_RATE = 2.5e-3
BATCH = 200
#: Steps between looks at the held-out rows, and the looks that may pass without a new best.
ROUND, PATIENCE = 100, 10
MAX_ROUNDS = 150
#: A Gaussian kernel's matrix is singular to rounding, and a network has kinks.
JITTER = 1e-3


class OptimisticAdam:
    """Twice this Adam step less the last one, which stops the players from circling
    (Daskalakis, Ilyas, Syrgkanis and Zeng 2018)."""

    def __init__(self, parameters: Tensor, rate: float) -> None:
        self.parameters = parameters
        self.rate = rate
        self.count = 0
        self.mean, self.square, self.last = (torch.zeros_like(parameters) for _ in range(3))

    def descend(self, loss: Tensor) -> None:
        (gradient,) = torch.autograd.grad(loss, self.parameters)
        self.count += 1
        self.mean.lerp_(gradient, 0.5)
        self.square.lerp_(gradient.square(), 0.1)
        root = (self.square / (1 - 0.9**self.count)).sqrt_().add_(1e-8)
        step = self.mean / root * (self.rate / (1 - 0.5**self.count))
        self.parameters.data.add_(self.last - 2 * step)
        self.last = step


class Outcome(NamedTuple):
    parameters: Array
    loss: tuple[float, ...]
    settled: bool


def critic_for(Z: Array, outputs: int, rng: np.random.Generator) -> NetworkSum:
    return NetworkSum([Network.random(np.arange(Z.shape[1]), HIDDEN, outputs, "leaky_relu", rng)])


def kernel_norm(f: Tensor, Z: Tensor) -> Tensor:
    """f'L^-1 f: the least squared norm of a function with these values, for a Gaussian kernel."""
    L = torch.exp(-torch.cdist(Z, Z).square() / 2) + JITTER * torch.eye(len(Z), dtype=Z.dtype)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(L), f, upper=False).square().sum()


def batches(members: Array, rng: np.random.Generator) -> Tensor:
    """One round of batches, from passes over the rows in random order."""
    size = min(max(BATCH, len(members) // 50), len(members))
    passes = [rng.permutation(members) for _ in range(ROUND * size // len(members) + 1)]
    return torch.tensor(np.concatenate(passes)[: ROUND * size].reshape(ROUND, size))


def split(rows: Rows, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """All the rows in an order of their own, those to train on, and the fifth held out."""
    order = content_order(rows)
    held = folds(rows, 5, rng)[order] == 0
    return order, order[~held], order[held]


def play(
    residuals: Callable[[Tensor, Tensor], Tensor],
    start: Array,
    rows: Rows,
    Z: Array,
    moments: Moments,
    rng: np.random.Generator,
    *,
    regularizer: Regularizer,
    optimal: bool = True,
    refresh: Callable[[Array], None] = lambda _: None,
) -> Outcome:
    """Train until the MMR criterion of held-out rows stops falling, then finish on all rows.

    `residuals(parameters, batch)` has one column for each component, of size about one. The
    critic pays the regularizer's weight times a quarter of its squared norm. Bennett and Kallus'
    Frobenius norm is the root mean square of its values at the rows.
    """
    everyone, training, held = split(rows, rng)
    parameters = torch.tensor(start, requires_grad=True)
    held_rows = torch.tensor(held)
    judge = Moments(moments.F[held], moments.weights[held])
    critic = critic_for(Z, residuals(parameters, held_rows).shape[1], rng)
    inputs = critic.tensor(Z)
    weights = critic.tensor(rows.weights)
    bandwidth = median_distance(Z)
    model = OptimisticAdam(parameters, MODEL_RATE)
    adversary = OptimisticAdam(critic.parameters, CRITIC_RATE)

    def one_round(members: Array) -> Tensor:
        """The mean of the round's iterates, which is steadier than the last."""
        refresh(as_array(parameters))
        total = torch.zeros_like(parameters)
        for batch in batches(members, rng):
            f = critic(inputs[batch])
            w = weights[batch] / len(batch)
            rho = residuals(parameters, batch)
            model.descend(w @ (f.detach() * rho).sum(dim=1))
            payoff = (f * rho.detach()).sum(dim=1)
            cost = w @ ((payoff.square() / 4 if optimal else f.square().sum(dim=1)) - payoff)
            if regularizer.name == "frobenius":
                cost = cost + regularizer.weight / 4 * (w @ f.square().sum(dim=1))
            elif regularizer.name == "kernel":
                norm = kernel_norm(f[:BATCH], inputs[batch[:BATCH]] / bandwidth)
                cost = cost + regularizer.weight / 4 * norm
            adversary.descend(cost)
            total += parameters.detach()
        if not total.isfinite().all():
            raise NPIVError("Training diverged. Use the kernel method, which has a closed form.")
        return total / ROUND

    loss: list[float] = []
    for _ in track(range(MAX_ROUNDS), "Training"):
        mean = one_round(training)
        loss.append(float(np.sum(judge(as_array(residuals(mean, held_rows))) ** 2)))
        if len(loss) > 2 * PATIENCE and min(loss[-PATIENCE:]) > 0.98 * min(loss[:-PATIENCE]):
            break
    final = [one_round(everyone) for _ in track(range(2 * PATIENCE), "Training")]
    mean = torch.stack(final[PATIENCE // 2 :]).mean(dim=0)
    return Outcome(as_array(mean), tuple(loss), len(loss) < MAX_ROUNDS)
