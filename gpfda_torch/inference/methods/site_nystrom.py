"""Nyström's approximation of the score kernels of a CPACE model."""

from collections.abc import Sequence
from dataclasses import dataclass

from gpytorch.kernels import Kernel

from gpfda_torch.inference.likelihood.method import Replicates
from gpfda_torch.inference.methods.exact import Exact
from gpfda_torch.inference.methods.inducing import choose_inducing_points
from gpfda_torch.inference.methods.low_rank import Nystrom
from gpfda_torch.kernels import NystromKernel


@dataclass(frozen=True)
class SiteNystrom(Exact):
    """Exact inference once each score kernel is of low rank, but for its diagonal."""

    settings: Nystrom

    def _describe(self) -> str:
        return (
            f"approximate: Nyström scores on up to {self.settings.m} inducing sites "
            f"({self.settings.selection}), diagonal correction"
        )

    def _wrap(self, kernel: Kernel, groups: Sequence[Replicates], seed: int) -> Kernel:
        """Replace the score kernels of a `CPACEKernel`, in place."""
        sites, own = groups[0].x[:, :-1], self.settings
        for k, part in enumerate(kernel.score_kernels):
            points = choose_inducing_points(sites, own.m, own.selection, part, seed)
            low_rank = NystromKernel(part, points, "diagonal", own.learn_inducing_points)
            kernel.score_kernels[k] = low_rank.to(sites)
        return kernel
