"""Networks as torch tensors."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pynpiv._bases.network import Network
from pynpiv._errors import NPIVError
from pynpiv._threads import in_main_thread
from pynpiv._typing import Array


class NetworkSum:
    """A sum of networks, whose weights are views of the one vector `parameters`."""

    def __init__(
        self, networks: Sequence[Network], device: str = "cpu", dtype: torch.dtype = torch.float64
    ) -> None:
        self._networks = tuple(networks)
        self._dtype = dtype
        try:
            self._device = torch.empty(0, dtype=dtype, device=device).device
        except (AssertionError, NotImplementedError, RuntimeError, TypeError) as error:
            reason = str(error).splitlines()[0]
            raise NPIVError(f'device={device!r} cannot be used ({reason}). Try "cpu".') from None
        weights = [array.ravel() for network in networks for array in network.weights]
        self._sizes = [len(array) for array in weights]
        self.parameters = self.tensor(np.concatenate([np.empty(0), *weights])).requires_grad_()

    def tensor(self, array: Array) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), dtype=self._dtype, device=self._device)

    def __call__(self, Z: Tensor, parameters: Tensor | None = None) -> Tensor:
        parameters = self.parameters if parameters is None else parameters
        parts = iter(torch.split(parameters, self._sizes))
        total = Z.new_zeros((len(Z), 1))
        for network in self._networks:
            signal = Z if len(network.inputs) == Z.shape[1] else Z[:, network.inputs.tolist()]
            activation = getattr(torch.nn.functional, network.activation)
            for k, matrix in enumerate(network.weights[::2]):
                weight = next(parts).view(matrix.shape)
                bias = next(parts)
                signal = torch.addmm(bias, activation(signal) if k else signal, weight)
            total = total + signal
        return total

    def networks(self, parameters: Array) -> tuple[Network, ...]:
        parts = iter(np.split(np.array(parameters, dtype=float), np.cumsum(self._sizes)[:-1]))
        return tuple(
            replace(item, weights=tuple(next(parts).reshape(old.shape) for old in item.weights))
            for item in self._networks
        )


def as_array(tensor: Tensor) -> Array:
    return tensor.detach().cpu().double().numpy()


@contextmanager
def session() -> Iterator[None]:
    """Gradients on, and one thread: faster for small networks, and the same on any machine."""
    with ExitStack() as stack, torch.inference_mode(False), torch.enable_grad():
        if in_main_thread():
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        yield


def evaluate(networks: Sequence[Network], Z: Array, direction: Array | None, order: int) -> Array:
    """The sum of the networks, or by autograd its derivative along a direction."""
    with session():
        model = NetworkSum(networks)
        inputs = model.tensor(Z).requires_grad_(order > 0)
        values = model(inputs, model.parameters.detach())[:, 0]
        for _ in range(order):
            assert direction is not None
            if not values.requires_grad:
                return np.zeros(len(Z))
            (gradient,) = torch.autograd.grad(values.sum(), inputs, create_graph=True)
            values = gradient @ model.tensor(direction)
        return as_array(values)
