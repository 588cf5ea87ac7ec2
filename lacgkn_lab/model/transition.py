"""The latent dynamics z(n+1) = F2 + G2 z(n), with G2 dense or of low rank plus a diagonal."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lacgkn_lab.filtering.linalg import radius_bound
from lacgkn_lab.filtering.operators import Dense, LowRank, Operator

MAX_RADIUS = 0.999


class DenseTransition(nn.Module):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.offset = nn.Parameter(torch.zeros(size))
        self.matrix = nn.Parameter(0.9 * torch.eye(size))

    def forward(self) -> tuple[Tensor, Dense]:
        return self.offset, Dense(self.matrix)

    @torch.no_grad()
    def set(self, F2: Tensor, G2: Operator) -> None:
        self.offset.copy_(F2)
        self.matrix.copy_(G2.dense())


def orthonormal(raw: Tensor) -> Tensor:
    """Q of the QR factorisation, with signs fixed so that orthonormal columns stay as they are."""
    q, r = torch.linalg.qr(raw)
    return q * torch.where(r.diagonal() < 0, -1.0, 1.0)


class LowRankTransition(nn.Module):
    """U and V are orthonormalised by QR, and s is kept positive by softplus, at every call."""

    def __init__(self, size: int, rank: int) -> None:
        super().__init__()
        self.offset = nn.Parameter(torch.zeros(size))
        self.raw_u = nn.Parameter(torch.randn(size, rank) / size**0.5)
        self.raw_v = nn.Parameter(torch.randn(size, rank) / size**0.5)
        self.raw_s = nn.Parameter(torch.full((rank,), -3.0))
        self.delta = nn.Parameter(torch.full((size,), 0.9))

    def forward(self) -> tuple[Tensor, LowRank]:
        U, V = orthonormal(self.raw_u), orthonormal(self.raw_v)
        return self.offset, LowRank(U, F.softplus(self.raw_s), V, self.delta)

    @torch.no_grad()
    def set(self, F2: Tensor, G2: Operator) -> None:
        G2 = G2 if isinstance(G2, LowRank) else truncate(G2, len(self.raw_s))
        self.offset.copy_(F2)
        self.raw_u.copy_(G2.U)
        self.raw_v.copy_(G2.V)
        s = G2.s.clamp_min(1e-6)
        self.raw_s.copy_(s + torch.log(-torch.expm1(-s)))  # the inverse of softplus
        self.delta.copy_(G2.delta)


def truncate(G2: Operator, rank: int) -> LowRank:
    """Keep delta, the diagonal of a dense G2, and the leading `rank` singular values of the rest.

    Cutting can make a stable matrix unstable, so the result is scaled back if need be.
    """
    if isinstance(G2, LowRank):
        keep = G2.s.argsort(descending=True)[:rank]
        cut = LowRank(G2.U[:, keep], G2.s[keep], G2.V[:, keep], G2.delta)
    else:
        delta = G2.matrix.diagonal()
        U, s, Vt = torch.linalg.svd(G2.matrix - torch.diag(delta))
        cut = LowRank(U[:, :rank].contiguous(), s[:rank], Vt[:rank].T.contiguous(), delta.clone())
    return cut.scaled(stabiliser(cut))


def stabiliser(G2: Operator) -> float:
    """The factor, at most 1, that brings the spectral radius of G2 down to MAX_RADIUS."""
    return MAX_RADIUS / max(radius_bound(G2.dense()), MAX_RADIUS)


def stabilised(G2: Operator) -> Operator:
    """G2 itself if it is stable. Otherwise a dense G2 has just its growing modes damped, and a
    low-rank one, which must keep its form, is scaled back."""
    if isinstance(G2, Dense) and stabiliser(G2) < 1:
        values, vectors = torch.linalg.eig(G2.matrix.cpu().double())
        excess = values * (1 - 0.99 / values.abs()).clamp_min(0)
        surplus = (vectors * excess) @ torch.linalg.pinv(vectors)
        G2 = Dense(G2.matrix - surplus.real.to(G2.matrix))
    return G2.scaled(stabiliser(G2))
