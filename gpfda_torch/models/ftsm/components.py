"""Smooth principal components of images, with their estimation and truncation errors."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpfda_torch.models.ftsm.denoising import Denoiser
from gpfda_torch.models.ftsm.factors import Factors, factorise

_BINS = 128  # about how many square bins the pixels are pooled in, to look for faint components
_STANDARD_ERRORS = 2.0


@dataclass(frozen=True, eq=False)
class ImageComponents:
    """K components on the P pixels that were ever observed."""

    mask: Tensor  # (H, W), true at those pixels
    mean: Tensor  # (P,)
    components: Tensor  # (K, P), orthogonal, with a mean square of one
    scores: Tensor  # (T, K)
    score_errors: Tensor  # (T, K): variances that are due to noise and gaps
    standardiser: Tensor  # (K, K): from scores to those of unit variance, which go with `errors`
    errors: Tensor  # (1 + K, P): variances of the estimated mean and loadings
    truncation: Tensor  # (P,): the variance of what the components leave out, without noise
    noise: float

    @classmethod
    def of(cls, images: Tensor, rank: int | None, mafr: bool) -> "ImageComponents":
        """From `images`, (T, H, W), in order of time, none of which is all NaN."""
        mask = images.isfinite().any(0)
        values, pixels = images[:, mask], int(mask.sum())
        fit = _on_principal_axes(factorise(values, rank, _bins(mask)))
        denoiser = Denoiser(mask.shape, images)

        def denoised(row: Tensor, variance: Tensor) -> Tensor:
            pair = denoiser(_unmasked(row, mask), _unmasked(1 / variance, mask))
            return torch.stack(pair)[:, mask]

        shared, uncertainty = _shared_residual(fit, values.isfinite(), mask)
        # Subtract the sampling error of its mean, which could rival all other prediction errors.
        chance = _STANDARD_ERRORS * uncertainty.reciprocal().sum().rsqrt()
        truncation = (denoised(shared, uncertainty)[0] - chance).clamp_min(0)
        noise = (fit.variance - truncation.mean()).clamp_min(1e-6 * fit.variance)
        white_errors = fit.loading_errors * noise / fit.variance
        pairs = zip(fit.loadings, white_errors, strict=True)
        loadings, errors = torch.stack([denoised(*pair) for pair in pairs], dim=1)
        # The truncated part is smooth, so denoising leaves its share of the loadings' errors.
        errors += fit.loading_errors * truncation / fit.variance

        components = torch.linalg.svd(loadings[1:], full_matrices=False).Vh * pixels**0.5
        if mafr:
            components = smoothest_first(_unmasked(components, mask), mask) @ components
        components *= components.gather(1, components.abs().argmax(1, keepdim=True)).sign()
        mixing = loadings[1:] @ components.mT / pixels
        score_errors = ((fit.score_errors @ mixing) * mixing).sum(1)
        scores, standardiser = fit.scores @ mixing, torch.linalg.inv(mixing)
        parts = loadings[0], components, scores, score_errors, standardiser, errors, truncation
        return cls(mask, *parts, noise.item())

    def moments(self, scores: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of images, (m, P), from those of independent scores, (m, K)."""
        squares = (scores @ self.standardiser).square() + variances @ self.standardiser.square()
        estimation = pad(squares, (1, 0), value=1.0) @ self.errors
        variance = variances @ self.components.square() + estimation + self.truncation
        return self.mean + scores @ self.components, variance

    def as_images(self, values: Tensor) -> Tensor:
        """From (..., P) to (..., H, W), with NaN where nothing was observed."""
        return _unmasked(values, self.mask, torch.nan)


def smoothest_first(components: Tensor, mask: Tensor) -> Tensor:
    """MAFR's rotation, (K, K): its rows are the eigenvectors of ⟨∇φ, ∇φ'⟩, for φ (K, H, W)."""
    derivatives = torch.cat(
        [
            components.diff(dim=1)[:, mask[1:] & mask[:-1]],
            components.diff(dim=2)[:, mask[:, 1:] & mask[:, :-1]],
        ],
        dim=1,
    )
    return torch.linalg.eigh(derivatives @ derivatives.mT).eigenvectors.mT


def _bins(mask: Tensor) -> Tensor:
    """The index of the square bin that each observed pixel is in, (P,)."""
    pixels = mask.nonzero()
    rows, columns = (pixels // max(2, round((len(pixels) / _BINS) ** 0.5))).mT
    return (rows * mask.size(1) + columns).unique(return_inverse=True)[1]


def _on_principal_axes(fit: Factors) -> Factors:
    """Rotate the factors so that the loadings are orthogonal, and can be smoothed one by one."""
    rotation = torch.linalg.svd(fit.loadings[1:], full_matrices=False).U
    whole = torch.block_diag(rotation.new_ones(1, 1), rotation)
    return fit._replace(
        scores=fit.scores @ rotation,
        loadings=whole.mT @ fit.loadings,
        score_errors=rotation.mT @ fit.score_errors @ rotation,
        loading_errors=whole.mT.square() @ fit.loading_errors,
    )


def _shared_residual(fit: Factors, seen: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """The residuals' covariance with their neighbours at each pixel, and its sampling variance.

    White noise adds nothing to it. Neighbours are the next pixels or the next times, whichever
    have the larger covariance.
    """
    # Fitting shrinks the residuals, which `variance` allows for.
    inflation = fit.variance * seen.sum() / fit.residuals.square().sum().clamp_min(fit.variance)
    residuals, present = _unmasked(fit.residuals, mask), _unmasked(seen.to(fit.residuals), mask)

    def products(values: Tensor, dims: tuple[int, ...]) -> Tensor:
        total = torch.zeros_like(values[0])
        for dim in dims:
            length = values.size(dim) - 1
            pairs = (values.narrow(dim, 0, length) * values.narrow(dim, 1, length)).sum(0)
            total += pad(pairs, (0, int(dim == 2), 0, int(dim == 1)))
        return total[mask]

    estimates = []
    for dims in ((1, 2), (0,)):
        count = products(present, dims).clamp_min(1e-3)
        covariance = inflation * products(residuals, dims) / count
        estimates.append((covariance, inflation * fit.variance**2 / count))
    return max(estimates, key=lambda pair: pair[0].mean().item())


def _unmasked(values: Tensor, mask: Tensor, elsewhere: float = 0.0) -> Tensor:
    images = values.new_full((*values.shape[:-1], *mask.shape), elsewhere)
    images[..., mask] = values
    return images
