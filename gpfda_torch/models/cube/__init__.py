"""The large-scale model behind `fill`: CPACE plus a space-time residual."""

from gpfda_torch.models.cube.model import CubeModel

__all__ = ["CubeModel"]
