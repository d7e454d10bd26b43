"""Neural VMM for a residual written in NumPy, and the neural estimate of its variance."""

import numpy as np
import torch
from torch import Tensor

from pynpiv._bases.torch_network import as_array, session
from pynpiv._call import track
from pynpiv._gmm import torch_game as game
from pynpiv._gmm.critics import Regularizer
from pynpiv._gmm.moments import Moments
from pynpiv._linalg import column_space, eigen
from pynpiv._methods.moments.residual import Residual
from pynpiv._sample import Rows
from pynpiv._typing import Array


def neural_estimate(
    residual: Residual,
    start: Array,
    rows: Rows,
    Z: Array,
    moments: Moments,
    rng: np.random.Generator,
    regularizer: Regularizer,
) -> tuple[Array, tuple[float, ...], bool]:
    """Play for x in theta = start + R x, where a unit of x moves rho by its own size."""
    size = moments.size(residual(start))
    R = _unit_steps(residual.jacobian(start) / size[:, None])
    line: list[Tensor] = []

    def refresh(x: Array) -> None:
        # Torch cannot differentiate NumPy code. Within a round, rho is replaced by its tangent.
        slope = residual.jacobian(start + R @ x) @ R / size[:, None]
        line[:] = torch.tensor(residual(start + R @ x) / size - slope @ x), torch.tensor(slope)

    def residuals(x: Tensor, batch: Tensor) -> Tensor:
        return line[0][batch] + line[1][batch] @ x

    with session():
        origin = np.zeros(R.shape[1])
        refresh(origin)
        outcome = game.play(
            residuals, origin, rows, Z, moments, rng, regularizer=regularizer, refresh=refresh
        )
    return start + R @ outcome.parameters, outcome.loss, outcome.settled


def neural_critics(
    rho: Array, jacobian: Array, rows: Rows, Z: Array, rng: np.random.Generator
) -> Array:
    """Features that span the best critics of the variance game.

    For a direction gamma the critic maximises E[f' (d rho / d theta) gamma] - E[(f' rho)^2] / 4,
    and the best f is linear in gamma. So one network learns it for a basis of directions, and
    the minimum over gamma is then the usual GMM covariance on its outputs.
    """
    n, m, _ = jacobian.shape
    size = np.sqrt(np.mean(rho**2, axis=0)) + np.finfo(float).tiny
    jacobian = jacobian / size[:, None]
    _, training, held = game.split(rows, rng)
    with session():
        slope = torch.tensor(jacobian @ _unit_steps(jacobian))
        noise = torch.tensor(rho / size)
        critic = game.critic_for(Z, m * slope.shape[2], rng)
        inputs = critic.tensor(Z)
        weights = critic.tensor(rows.weights)
        optimiser = game.OptimisticAdam(critic.parameters, game.CRITIC_RATE)

        def loss(batch: Tensor) -> Tensor:
            f = critic(inputs[batch]).view(len(batch), m, -1)
            error = (f * noise[batch, :, None]).sum(dim=1)
            gain = (f * slope[batch]).sum(dim=1)
            cost = error.square() / 4 - gain
            return weights[batch] @ cost.sum(dim=1) / len(batch)

        losses: list[float] = []
        for _ in track(range(game.MAX_ROUNDS), "Variance"):
            for batch in game.batches(training, rng):
                optimiser.descend(loss(batch))
            losses.append(loss(torch.tensor(held)).item())
            if losses[-1] <= min(losses):
                best = as_array(critic(inputs))
            elif len(losses) - np.argmin(losses) > game.PATIENCE:
                break
    return column_space(best) * np.sqrt(n)


def _unit_steps(jacobian: Array) -> Array:
    """R such that the columns of `jacobian @ R` are orthogonal, with mean square one."""
    D = jacobian.reshape(-1, jacobian.shape[2]) / np.sqrt(len(jacobian))
    norms = np.linalg.norm(D, axis=0)
    # The symmetric root, since Adam's steps depend on the axes and eigenvectors have no set sign.
    values, vectors = eigen((D / norms).T @ (D / norms))
    return (vectors / np.sqrt(values)) @ vectors.T / norms[:, None]
