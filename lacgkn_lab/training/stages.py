"""The paper's Algorithm 1: stage 1, the noise levels, stage 2, and the uncertainty net."""

import copy
from collections.abc import Callable

import torch

from lacgkn_lab.filtering.linalg import symmetrised
from lacgkn_lab.model.autoencoder import ResidualAutoencoder
from lacgkn_lab.model.network import NetworkModel
from lacgkn_lab.model.transition import DenseTransition, stabilised
from lacgkn_lab.training.data import Window
from lacgkn_lab.training.loop import Losses, Stage
from lacgkn_lab.training.losses import assimilation_loss, field_unit, forecast_losses, tracer_error
from lacgkn_lab.training.task import SPREAD_SCENARIOS, Task, next_steps, parameters_of


def estimate_noise(model: NetworkModel, task: Task) -> None:
    """Sigma1 from the tracers' one-step residuals, and Sigma2 as set or from the latent ones."""
    F2, G2 = model.transition()
    states, residuals, unresolved = [], [], []
    squares, count = torch.zeros_like(model.Q1), 0
    windows = min(task.data.frames * task.data.symmetries, 6144) // 3
    for psi, tracks in task.samples(task.data, windows, 4):
        z = model.encode(psi)
        states.append(z[:, 0])
        residuals.append((z[:, 1:] - F2 - G2.apply(z[:, :-1])).flatten(0, 1))
        error, known, _ = tracer_error(model, z[:, 0], tracks[:, 0], tracks[:, 0], tracks[:, 1])
        squares, count = squares + error.square().sum((0, 1)), count + int(known.sum())
        unresolved.append((model.decode(z[0, 0]) - psi[0, 0]).square().mean((1, 2), keepdim=True))
    model.Q1 = squares / count
    model.unresolved = torch.stack(unresolved).mean(0)
    state, residual = torch.cat(states), torch.cat(residuals)
    model.latent_mean, model.latent_variance = state.mean(0), state.var(0)
    floor = 1e-4 * model.latent_variance.mean()
    if model.settings.architecture == "residual":  # start from climatology, with the clock at 1
        model.first_mean, model.first_variance = state.mean(0), state.var(0) + floor
        model.first_mean[-1] = 1
    if not isinstance(task.settings.sigma2, str):
        model.Q2 = torch.full_like(F2, task.settings.sigma2**2)
    elif model.settings.rank is not None:
        model.Q2 = residual.var(0) + floor
    else:  # keep only the correlations that stand out of the sampling noise
        covariance, deviation = residual.T.cov(), (residual.var(0) + floor).sqrt()
        correlation = covariance / deviation / deviation[:, None]
        correlation = correlation * (correlation.abs() > 5 / len(residual) ** 0.5)
        values, vectors = torch.linalg.eigh(correlation.fill_diagonal_(1).cpu())
        correlation = ((vectors * values.clamp_min(0.05)) @ vectors.T).to(covariance)
        model.Q2 = symmetrised(correlation * deviation * deviation[:, None])


def stabilise(model: NetworkModel) -> None:
    """No loss looks far enough ahead to see a mode of G2 that grows, but a long gap does."""
    if model.settings.architecture == "residual":
        F2, G2 = model.transition()
        model.transition.set(F2, stabilised(G2))


def settle_balance(model: NetworkModel, task: Task) -> None:
    """Move the two trained factors into G2 and Sigma2, and then find the size of the noises.

    The posterior mean depends only on the ratio of Sigma1 to Sigma2, so L_DA leaves their common
    size open. It is set so that the innovations are as large as the filter predicts.
    """
    model.transition.set(*model.latent_step())
    model.Q2 = model.Q2 * (2 * model.balance[0]).exp()
    model.balance.zero_()
    stabilise(model)
    size = task.filter_scores(model)["innovation"]
    if size > 0:
        model.Q1, model.Q2 = size * model.Q1, size * model.Q2


def network_stages(
    model: NetworkModel, task: Task, after_stage1: Callable[[], None]
) -> list[Stage]:
    s = task.settings
    side = len(task.team.share(min(s.side_batch, s.batch)))
    learned = ("autoencoder.", "tracers.", "transition.")
    if s.sparse_transition and isinstance(model.transition, DenseTransition):
        pattern = model.transition.matrix.detach() != 0
        model.transition.matrix.register_hook(pattern.mul)

    def weighted(window: Window, side: int, cut: float = 0.0) -> Losses:
        parts = forecast_losses(model, window, side)
        forecast = parts["flow"] + parts["tracers"]
        autoencoder = (1 - cut) * s.lambda_ae * parts["ae"]
        total = autoencoder + s.lambda_u * forecast + s.lambda_z * parts["z"]
        return parts | {"total": total}

    def validate1(cut: float = 0.0) -> dict[str, float]:
        return task.forecast_scores(lambda window: weighted(window, len(window.psi), cut))

    def finish1() -> None:
        estimate_noise(model, task)
        trained = copy.deepcopy(model.transition.state_dict())
        stabilise(model)
        after_stage1()
        if s.stage2_transition:  # stage 2 finds its own damping
            model.transition.load_state_dict(trained)
        if s.split_decoder and isinstance(model.autoencoder, ResidualAutoencoder):
            model.autoencoder.split()

    groups = task.streams(model, s.scenarios, 2)
    past_warm_up = max(1 - s.warm_up_steps / groups[0].life, 1e-3)

    def losses2(update: int) -> Losses:
        parts = weighted(task.batch(2, update, model), side, s.stage2_ae_cut)
        da = assimilation_loss(model, next_steps(groups, update)[1], past_warm_up)
        return parts | {"da": da, "total": parts["total"] + s.lambda_da * da}

    def validate2() -> dict[str, float]:
        scores = validate1(s.stage2_ae_cut)
        da = task.filter_scores(model)["mse"] / float(field_unit(model))
        return scores | {"da": da, "total": scores["total"] + s.lambda_da * da}

    spread_groups = task.streams(model, SPREAD_SCENARIOS, 3)

    def losses3(update: int) -> Losses:
        misfits = []
        for step in next_steps(spread_groups, update)[1]:
            size = (model.decode(step.belief.mean) - step.truth).abs() / model.scale
            misfit = (model.uncertainty(step.positions) * model.water - size).square()
            misfits.append(misfit.mean((1, 2, 3)) * step.warm)
        return {"total": torch.cat(misfits).mean()}

    refined = learned if s.stage2_transition else learned[:-1]
    extra = ("noise_gain",) * (s.sigma2 == "trained") + ("balance",) * s.balance
    return [
        Stage(
            "stage 1",
            s.stage1_updates,
            parameters_of(model, *learned),
            lambda update: weighted(task.batch(1, update, model), side),
            validate1,
            finish=finish1,
        ),
        Stage(
            "stage 2",
            s.stage2_updates,
            lambda: parameters_of(model, *refined, *extra),
            losses2,
            validate2,
            groups,
            finish=lambda: settle_balance(model, task) if s.balance else stabilise(model),
            rate_share=s.stage2_rate_share,
        ),
        Stage(
            "uncertainty",
            s.uncertainty_updates,
            parameters_of(model, "uncertainty."),
            losses3,
            lambda: {"total": task.filter_scores(model)["nll"]},
            spread_groups,
        ),
    ]
