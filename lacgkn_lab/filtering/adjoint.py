"""The filter's two halves for one belief, with their derivatives in closed form.

Automatic differentiation through the Cholesky factors gives the same gradients at several times
the cost. Here the derivative's large products may also be taken in a `rough` number type.
Covariances are symmetric, so only the symmetric part of a gradient with respect to one has meaning.
"""

from typing import Any

import torch
from torch import Tensor

from lacgkn_lab.filtering.filter import gain, predict_covariance
from lacgkn_lab.filtering.linalg import times_transpose, transposed
from lacgkn_lab.filtering.operators import Dense, Operator


def _symmetric_part(gradient: Tensor, rough: torch.dtype) -> Tensor:
    gradient = gradient.to(rough)
    return transposed(gradient).add_(gradient).mul_(0.5)


class _Update(torch.autograd.Function):
    """With gain K and A = I - K G1, the covariance becomes A R A^T + K Q1 K^T. K minimises that,
    so its own change drops out of the derivative."""

    @staticmethod
    def forward(
        ctx: Any, covariance: Tensor, G1: Tensor, innovation: Tensor, Q1: Tensor, rough: torch.dtype
    ) -> tuple[Tensor, Tensor]:
        update = gain(covariance, G1, Q1)
        increment = update.apply(innovation)
        ctx.rough = rough
        ctx.save_for_backward(G1, (innovation - G1 @ increment) / Q1, increment, *update)
        return increment, update.covariance

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        G1, weights, increment, left, right, after = ctx.saved_tensors
        of_increment, of_after = grads[0], _symmetric_part(grads[1], ctx.rough)
        of_innovation = left @ of_increment @ right
        H, Kt = G1.to(ctx.rough), right.T.to(ctx.rough) @ left.to(ctx.rough)
        pulled = Kt @ of_after
        of_covariance = of_after.addmm(H.T, pulled.addmm(pulled @ Kt.T, H, alpha=-0.5), alpha=-2)
        of_covariance = of_covariance.to(G1).addr_(of_increment - of_innovation @ G1, weights @ G1)
        of_G1 = -2 * (pulled @ after.to(ctx.rough)).to(G1)
        of_G1.addr_(weights, after @ of_increment).addr_(of_innovation, increment, alpha=-1)
        return of_covariance, of_G1, of_innovation, None, None


class _Predict(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, covariance: Tensor, G2: Tensor, Q2: Tensor, rough: torch.dtype) -> Tensor:
        ctx.rough, ctx.diagonal = rough, Q2.ndim == 1
        ctx.save_for_backward(covariance, G2)
        return predict_covariance(covariance, Dense(G2), Q2)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        (grad,), (covariance, G2) = grads, (part.to(ctx.rough) for part in ctx.saved_tensors)
        pulled = _symmetric_part(grad, ctx.rough) @ G2
        of_G2 = times_transpose(pulled, covariance).mul_(2)
        of_Q2 = grad.diagonal() if ctx.diagonal else grad
        return (G2.T @ pulled).to(grad), of_G2.to(grad), of_Q2, None


def update(
    covariance: Tensor, G1: Tensor, Q1: Tensor, innovation: Tensor, rough: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The change of the mean, and the covariance after the update. Q1 gets no gradient."""
    return _Update.apply(covariance, G1, innovation, Q1, rough)


def predict(covariance: Tensor, G2: Operator, Q2: Tensor, rough: torch.dtype) -> Tensor:
    """G2 R G2^T + Q2."""
    if isinstance(G2, Dense):
        return _Predict.apply(covariance, G2.matrix, Q2, rough)
    return predict_covariance(covariance, G2, Q2)
