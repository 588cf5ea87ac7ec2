"""The paper's four losses. Errors of the field are in units of `unit`, its typical square."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from lacgkn_lab.model.network import NetworkModel
from lacgkn_lab.training.data import Window
from lacgkn_lab.training.streams import StreamStep, known_steps


def field_unit(model: NetworkModel) -> Tensor:
    """1 for the paper's architecture. Otherwise the field's variance, so that units cancel."""
    variance = model.scale.square().mean()
    return variance if model.settings.architecture == "residual" else torch.ones_like(variance)


def in_radians(model: Any, step: Tensor) -> Tensor:
    """Displacements (..., 2) on a domain scaled to 2 pi. An angular embedding stays as it is."""
    return (
        step * 2 * math.pi / step.new_tensor(model.domain.lengths) if step.shape[-1] == 2 else step
    )


def tracer_error(
    model: NetworkModel, z: Tensor, start: Tensor, truth_start: Tensor, end: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The error of u1 for a step from `start`, which tracers it is known for, and the arrival."""
    known, _, end = known_steps(model, truth_start, end)
    known = known & start.isfinite().all(-1, keepdim=True)
    start = torch.where(known, start, end)
    u1 = model.tracers.forecast(start, z)
    error = known * (u1 - model.tracers.observed(start, end))
    return error, known, torch.where(known, model.tracers.arrival(start, u1), torch.nan)


def forecast_losses(model: NetworkModel, window: Window, side: int) -> dict[str, Tensor]:
    """L_AE, L_z, and the flow's and the tracers' parts of L_u, over the window's N_s steps.

    Only the first `side` windows of the batch serve L_AE and L_z.
    """
    psi, tracks = window
    F2, G2 = model.latent_step()
    encoded = model.encode(torch.cat([psi[:, 0], psi[:side, 1:].flatten(0, 1)]))
    path, positions, misses = [encoded[: len(psi)]], tracks[:, 0], []
    for n in range(psi.shape[1] - 1):
        error, _, positions = tracer_error(
            model, path[-1], positions, tracks[:, n], tracks[:, n + 1]
        )
        misses.append(in_radians(model, error).square().mean())
        path.append(F2 + G2.apply(path[-1]))
    forecast = torch.stack(path[1:], 1)
    decoded = model.decode(torch.cat([path[0][:side], forecast.flatten(0, 1)]))
    unit = field_unit(model)
    return {
        "ae": (decoded[:side] - psi[:side, 0]).square().mean() / unit,
        "flow": (decoded[side:] - psi[:, 1:].flatten(0, 1)).square().mean() / unit,
        "tracers": torch.stack(misses).mean(),
        "z": (forecast[:side].flatten(0, 1) - encoded[len(psi) :]).square().mean(),
    }


def assimilation_loss(model: NetworkModel, steps: Iterable[StreamStep], share: float) -> Tensor:
    """L_DA: the error of the decoded posterior mean. `share` of all steps are past the warm-up."""
    means, truths, warm = (
        torch.cat(part)
        for part in zip(*((s.belief.mean, s.truth, s.warm) for s in steps), strict=True)
    )
    errors = (model.decode(means) - truths).square().mean((1, 2, 3))
    return (errors * warm).mean() / (share * field_unit(model))
