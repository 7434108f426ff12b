"""The networks. All take propagated channels, so a training step touches no edges."""

from __future__ import annotations

import warnings
from itertools import pairwise

import numpy as np
import torch

from netab_spark.graph.memory import Array

with warnings.catch_warnings():
    # PyTorch Geometric uses a deprecated part of torch on import; users can do nothing about that.
    warnings.simplefilter("ignore", FutureWarning)
    from torch_geometric.nn import MLP, ChebConv

HIDDEN = 16
ORDERS = (2, 1, 1)
"""The Chebyshev orders of the paper's layers, which its authors' code gives: only the first propagates."""


class SignNetwork(torch.nn.Module):
    """A SIGN network (Frasca et al., 2020): a ridge regression, plus an MLP for what that leaves over.

    Counterfactuals lie outside the observed exposures, where a plain MLP wanders. This one starts at 0,
    and moves only as far as held-out clusters support.
    """

    learning_rate = 3e-3
    patience = 3

    def __init__(self, x: torch.Tensor, y: torch.Tensor) -> None:
        super().__init__()
        data = x.double()
        spread = data.std(dim=0, correction=0)
        scale = torch.where(spread > 1e-6, 1 / spread, 0.0)
        z = (data - data.mean(dim=0)) * scale
        weights = torch.linalg.solve(z.T @ z + torch.eye(z.shape[1]), z.T @ y.double())
        for name, value in (("centre", data.mean(dim=0)), ("scale", scale), ("weights", weights), ("base", y.mean())):
            self.register_buffer(name, value.float())
        self.mlp = MLP([x.shape[1], 2 * HIDDEN, 1], act="tanh", norm=None)
        torch.nn.init.zeros_(self.mlp.lins[-1].weight)
        torch.nn.init.zeros_(self.mlp.lins[-1].bias)

    @staticmethod
    def inputs(hops: Array, levels: int) -> Array:
        """The arms at every hop, the traits of the unit and of its neighbours, and own arm times own traits."""
        arms, traits = hops[:, :, 1:levels], hops[:, :2, levels:]
        parts = (arms, traits, arms[:, 0, :, None] * traits[:, 0, None, :])
        return np.concatenate([part.reshape(len(hops), -1) for part in parts], axis=1)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        z = (x - self.centre) * self.scale
        return self.base + z @ self.weights + self.mlp(z).squeeze(-1)


class ChebyshevNetwork(torch.nn.Module):
    """The paper's: three Chebyshev layers with no activation, on the arm and the degree.

    Without activations the layers multiply out to one weight for each channel and power of the Laplacian.
    """

    learning_rate = 1e-2
    patience = 10

    def __init__(self, x: torch.Tensor, y: torch.Tensor) -> None:
        super().__init__()
        self.channels = x.shape[1] // 2
        widths = (self.channels - 1, HIDDEN, HIDDEN, 1)
        self.layers = torch.nn.ModuleList(
            ChebConv(*pair, K=k) for pair, k in zip(pairwise(widths), ORDERS, strict=True)
        )

    @staticmethod
    def inputs(hops: Array, levels: int) -> Array:
        return hops[:, :, : levels + 1].reshape(len(hops), -1)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        # Row r holds the weights of input column r. Row 0 is the constant, which carries the biases.
        basis = torch.eye(x.shape[1])
        weights = basis[:, 1 : self.channels]
        for layer in self.layers:
            by_power = (linear(weights).roll(power * self.channels, dims=0) for power, linear in enumerate(layer.lins))
            weights = sum(by_power, basis[:, :1] * layer.bias)
        return (x @ weights).squeeze(-1)


class RectifiedChebyshevNetwork(ChebyshevNetwork):
    """The same layers with a ReLU between them, as in the code that the paper's authors published."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        first, *later = self.layers
        by_power = x.reshape(len(x), -1, self.channels)[:, :, 1:].unbind(dim=1)
        hidden = sum((linear(part) for linear, part in zip(first.lins, by_power, strict=True)), first.bias)
        for layer in later:
            hidden = layer.lins[0](hidden.relu()) + layer.bias
        return hidden.squeeze(-1)


NETWORKS: dict[str, type[SignNetwork | ChebyshevNetwork]] = {
    "default": SignNetwork,
    "paper": ChebyshevNetwork,
    "paper-relu": RectifiedChebyshevNetwork,
}
