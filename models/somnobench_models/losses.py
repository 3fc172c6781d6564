"""Losses over stages, and class weights."""

import inspect

import numpy as np
import torch
from torch import Tensor, nn

from somnobench_models.settings import Phase
from somnobench_models.stages import N_STAGES
from somnobench_models.user_code import using

_ATTNSLEEP_MU = np.array([0.3, 0.4, 0.3, 0.2, 0.3])


def class_weights(kind: str, counts: np.ndarray) -> np.ndarray:
    """A weight per stage, from the training epochs of each. An absent stage gets 0."""
    present = counts > 0
    inverse = counts.sum() / np.maximum(counts, 1)
    weights = {
        "none": np.ones(N_STAGES),
        "inverse": inverse,
        "balanced": inverse / present.sum(),
        "sqrt": np.sqrt(inverse) / np.average(np.sqrt(inverse), weights=counts),
        "log": _ATTNSLEEP_MU * np.maximum(1, np.log(_ATTNSLEEP_MU * inverse)),
        "n1": np.array([1, 1.5, 1, 1, 1]),
    }[kind]
    return (weights * present).astype(np.float32)


def stage_loss(scores: Tensor, labels: Tensor, weights: Tensor, phase: Phase) -> Tensor:
    """Weighted cross-entropy or focal loss, summed over the labels that are not -1.

    Smoothing spreads its share over the four other stages, where PyTorch's takes all five.
    """
    if "loss" in phase.own_code:
        return _own_loss(scores, labels, weights, phase.loss)
    log_p = scores.float().log_softmax(-1)
    is_true = labels.unsqueeze(-1) == torch.arange(N_STAGES, device=labels.device)
    target = torch.where(is_true, 1 - phase.smoothing, phase.smoothing / (N_STAGES - 1))
    terms = -log_p * target
    if phase.loss == "focal":
        # The floor keeps the gradient finite at p = 1 when gamma is below 1.
        terms = terms * phase.alpha * (1 - log_p.exp()).clamp_min(1e-12) ** phase.gamma
    epoch_weights = (is_true * weights).sum(-1)  # 0 where the label is -1
    return (terms.sum(-1) * epoch_weights).sum()


def _own_loss(scores: Tensor, labels: Tensor, weights: Tensor, stored: str) -> Tensor:
    """A user's gives the mean over the scored epochs. It gets `weight` if it takes that."""
    is_scored = labels >= 0
    logits, labels = scores.float()[is_scored], labels[is_scored]
    if not len(labels):
        return logits.sum()
    with using(stored, "loss") as loss:
        given = {"weight": weights} if "weight" in inspect.signature(loss).parameters else {}
        if isinstance(loss, type):
            loss, given = loss(**given), {}
        if isinstance(loss, nn.Module):
            loss = loss.to(logits.device)
        return loss(logits, labels, **given).mean() * len(labels)


def loss_divisor(labels: np.ndarray, weights: np.ndarray, phase: Phase) -> float:
    """What a batch's summed loss is divided by. `labels` is (windows, length), -1 if unscored."""
    windows, length = labels.shape
    scored = labels[labels >= 0]
    if phase.sum_over_window:
        divisor = 1 if phase.sum_over_batch else windows
    else:
        divisor = length if phase.sum_over_batch else len(scored)
    if phase.weighted_mean:
        return divisor * float(weights[scored].mean())
    return divisor
