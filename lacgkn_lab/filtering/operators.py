"""The two forms of G2, and how each moves a mean and a covariance."""

from typing import NamedTuple

import torch
from torch import Tensor

from lacgkn_lab.filtering.linalg import LARGE, symmetric_product, times_transpose, transposed


class Dense(NamedTuple):
    """G2 as a matrix (..., d, d)."""

    matrix: Tensor

    def apply(self, z: Tensor) -> Tensor:
        """G2 z for z (..., d)."""
        return (z[..., None, :] @ self.matrix.mT)[..., 0, :]

    def times(self, covariance: Tensor) -> Tensor:
        """G2 R, for symmetric R."""
        return times_transpose(self.matrix, covariance)

    def propagate(self, covariance: Tensor) -> Tensor:
        """G2 R G2^T, for symmetric R."""
        return symmetric_product(self.times(covariance), self.matrix)

    def scaled(self, factor: Tensor | float) -> "Dense":
        return Dense(factor * self.matrix)

    def dense(self) -> Tensor:
        return self.matrix


class LowRank(NamedTuple):
    """G2 = U diag(s) V^T + diag(delta), with U and V (d, r). It is never formed."""

    U: Tensor
    s: Tensor
    V: Tensor
    delta: Tensor

    def apply(self, z: Tensor) -> Tensor:
        return (z @ self.V * self.s) @ self.U.mT + self.delta * z

    def times(self, covariance: Tensor) -> Tensor:
        """G2 R, for symmetric R."""
        rv = times_transpose(covariance, self.V.mT)
        return times_transpose(self.U * self.s, rv).addcmul_(self.delta[:, None], covariance)

    def propagate(self, covariance: Tensor) -> Tensor:
        """G2 R G2^T, for symmetric R, at a cost of d^2 r."""
        left, delta = self.U * self.s, self.delta[:, None]
        rv = times_transpose(covariance, self.V.mT)
        core = times_transpose(self.V.mT, rv.mT)
        right = times_transpose(left, core / 2).addcmul_(delta, rv)
        if len(delta) < LARGE:
            half = times_transpose(right, left).addcmul_(covariance, delta * (self.delta / 2))
            return transposed(half).add_(half)
        left = left.expand_as(right)
        return symmetric_product(
            torch.cat([left, right], -1), torch.cat([right, left], -1), covariance, self.delta
        )

    def scaled(self, factor: Tensor | float) -> "LowRank":
        return self._replace(s=factor * self.s, delta=factor * self.delta)

    def dense(self) -> Tensor:
        return (self.U * self.s) @ self.V.mT + torch.diag(self.delta)


Operator = Dense | LowRank
