"""The paper's forecast baseline: a FiLM-modulated DNN for the tracers and a CNN for the flow."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lacgkn_lab.domain import Domain
from lacgkn_lab.model.gated import GatedNet

_POOL, _HARMONICS, _HIDDEN = 2, 10, 32


class DnnCnn(nn.Module):
    """x(n+1) = x(n) + DNN(beta(x) + gamma(x) * psi(n)), and psi(n+1) = psi(n) + CNN(psi(n)).

    The CNN is of the same kind and size as LaCGKN's. The DNN sees the upper layer, pooled, and
    beta joins after its first, linear layer, which is the same thing and far cheaper.
    """

    kind = "dnn-cnn"
    scale: Tensor

    def __init__(self, domain: Domain, width: int, depth: int, capped: bool = False) -> None:
        super().__init__()
        self.domain, self.sizes = domain, {"width": width, "depth": depth, "capped": capped}
        self.name, self.provenance = "dnn-cnn", dict[str, Any]()
        self.cnn = GatedNet(domain, domain.layers, domain.layers, width, depth, capped=capped)
        k = torch.cartesian_prod(
            torch.arange(_HARMONICS + 1), torch.arange(-_HARMONICS, _HARMONICS + 1)
        )
        own = ((k[:, 0] > 0) | (k[:, 1] > 0)) & (k.square().sum(1) <= _HARMONICS**2)
        self.register_buffer("waves", k[own].T.float())
        features, nodes = 2 * int(own.sum()), (domain.ny // _POOL) * (domain.nx // _POOL)
        self.gamma, self.beta = nn.Linear(features, nodes), nn.Linear(features, _HIDDEN)
        self.first = nn.Linear(nodes, _HIDDEN)
        self.rest = nn.Sequential(nn.SiLU(), nn.Linear(_HIDDEN, 64), nn.SiLU(), nn.Linear(64, 2))
        self.direct = nn.Linear(_HIDDEN, 2)
        self.register_buffer("scale", torch.ones(domain.layers, 1, 1))

    def flow(self, psi: Tensor) -> Tensor:
        return psi + 0.3 * self.scale * self.cnn(psi / self.scale)[0]

    def displacement(self, psi: Tensor, positions: Tensor) -> Tensor:
        phase = self.domain.angles(positions).to(psi) @ self.get_buffer("waves")
        features = torch.cat([phase.cos(), phase.sin()], -1)
        upper = F.avg_pool2d(psi[..., :1, :, :] / self.scale[0], _POOL).flatten(-2)
        hidden = 0.1 * (self.first(self.gamma(features) * upper) + self.beta(features))
        return (self.direct(hidden) + self.rest(hidden)) * psi.new_tensor(self.domain.spacing)

    @torch.no_grad()
    def rollout(
        self, psi: Tensor, positions: Tensor, reencode: bool = True
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """See `Forecasts.rollout`. There is no latent space, so `reencode` changes nothing."""
        while True:
            positions = self.domain.wrap(positions + self.displacement(psi, positions))
            psi = self.flow(psi)
            yield psi, positions

    def record(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        return dict(self.sizes), self.state_dict()

    @classmethod
    def from_record(
        cls, domain: Domain, settings: dict[str, Any], tensors: dict[str, Tensor]
    ) -> DnnCnn:
        with torch.random.fork_rng(devices=[]):
            model = cls(domain, **settings)
        model.load_state_dict(tensors)
        return model
