"""A varying anisotropy matrix whose ellipses lie along the axes."""

from torch import Tensor
from torch.nn.functional import pad

from gpfda_torch.fields.spherical import SphericalAnisotropy


class AxisAlignedAnisotropy(SphericalAnisotropy):
    """The diagonal Σ(x) whose length scales have the d outputs of `field` as their logarithms."""

    def _free(self) -> int:
        return self.num_dims

    def _change(self, x: Tensor) -> Tensor:
        return pad(super()._change(x), (0, len(self.start) - self.num_dims))
