"""Adding Gibbs kernels to a stationary fit, if they predict withheld sites better."""

import copy
from dataclasses import replace

import torch
from gpytorch.kernels import Kernel, ScaleKernel

from gpfda_torch.fields.mlp import MLPField
from gpfda_torch.inference.optim.minimise import Outcome
from gpfda_torch.kernels import GeneralMaternKernel
from gpfda_torch.kernels.gibbs import GibbsMixtureKernel
from gpfda_torch.models.spatial_pace.cpace.score_kernels import ScoreKernels
from gpfda_torch.models.spatial_pace.training import Training

_RANGES = (2.0, 0.5)  # where the Gibbs terms start, relative to the stationary length scale
_HIDDEN = (16,)
_PENALTY = 1.0  # a standard normal prior on each weight
_FOLDS = 4
_TRIAL_STEPS, _FINAL_STEPS = 120, 150
_LEAST_GAIN = 3.0  # in the log likelihood of the withheld sites: odds of twenty to one


def choose_smoothness(training: Training, outcome: Outcome) -> Outcome:
    """From a fit with Matérn 3/2 kernels, move to the most likely of 1/2, 3/2 and 5/2."""
    model = training.model
    state, before = copy.deepcopy(model.state_dict()), training.log_likelihood(training.pilot)
    for nu in (0.5, 2.5):
        _set_smoothness(model, nu)
        trial = training.fit_by_sites()
        if training.log_likelihood(training.pilot) > before:
            return trial
        model.load_state_dict(state)
    _set_smoothness(model, 1.5)
    return outcome


def add_gibbs_terms(training: Training, settings: ScoreKernels) -> Outcome | None:
    """Add a Gibbs mixture to each score kernel and train them, or else leave the model as it was.

    A quarter of the blocks of sites are withheld at first, and must become clearly more likely.
    """
    model, kernels, blocks = training.model, training.kernel.score_kernels, training.blocks
    is_withheld = blocks % _FOLDS == _FOLDS - 1
    if not is_withheld.any():
        return None
    withheld = blocks[is_withheld][: len(training.pilot)]
    stationary: list[Kernel] = list(kernels)
    state = copy.deepcopy(model.state_dict())
    before = training.log_likelihood(withheld)

    training.functions.requires_grad_(False)
    for k, kernel in enumerate(stationary):
        kernel.outputscale = kernel.outputscale.detach() / 2
        kernels[k] = kernel + _gibbs_beside(kernel, training, settings, training.seed + k)
    trial = training.likelihood.in_batches(blocks[~is_withheld], _TRIAL_STEPS, training.seed)
    training.maximise(replace(trial, count=training.data.size * (_FOLDS - 1) // _FOLDS))
    if training.log_likelihood(withheld) > before + _LEAST_GAIN:
        return training.maximise(
            training.likelihood.in_batches(blocks, _FINAL_STEPS, training.seed)
        )

    for k, kernel in enumerate(stationary):
        kernels[k] = kernel
    model.load_state_dict(state)
    return None


def _materns(module: torch.nn.Module) -> list[GeneralMaternKernel]:
    return [part for part in module.modules() if isinstance(part, GeneralMaternKernel)]


def _set_smoothness(module: torch.nn.Module, nu: float) -> None:
    for matern in _materns(module):
        matern.nu = nu


def _gibbs_beside(kernel: Kernel, training: Training, settings: ScoreKernels, seed: int) -> Kernel:
    """A Gibbs mixture with the variance of the stationary `kernel`, and ranges around its own."""
    positions = training.positions
    lengthscale = _materns(kernel)[0].lengthscale.item()
    lengthscale = min(max(lengthscale, training.spacing), training.extent / 4)
    # The sites span about ±3 of the network's unit, so that it can bend several times among them.
    halves = (positions.std(0) / 2).clamp_min(training.spacing / 2)
    box = torch.column_stack([positions.mean(0) - halves, positions.mean(0) + halves]).tolist()
    initial = [lengthscale * ratio for ratio in _RANGES for _ in box]
    with torch.device("cpu"):
        field = MLPField(
            box, len(initial), hidden=_HIDDEN, initial=initial, penalty=_PENALTY, seed=seed
        )
        gibbs = ScaleKernel(settings.on_sites(GibbsMixtureKernel(field, len(_RANGES))))
    return gibbs.to(positions).initialize(outputscale=kernel.outputscale.detach())
