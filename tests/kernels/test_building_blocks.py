import torch
from gpytorch.kernels import RBFKernel

from gpfda_torch.kernels import AnisotropicKernel, VaryingScaleKernel, WhiteKernel

X = torch.tensor([[0.0, 0.0], [0.0, 0.0], [1.0, 2.0], [1.0, -1.0]])


def test_white_needs_every_column_to_agree():
    expected = torch.block_diag(torch.ones(2, 2), torch.eye(2))
    assert WhiteKernel()(X).to_dense().equal(expected)


def test_stretch_keeps_volume_and_moves_the_inputs():
    kernel = AnisotropicKernel(RBFKernel(), 2).initialize(raw_stretch=torch.tensor([0.4, -0.9]))
    torch.testing.assert_close(kernel.stretch.det(), torch.tensor(1.0))
    torch.testing.assert_close(kernel(X).to_dense(), RBFKernel()(X @ kernel.stretch).to_dense())


def test_varying_scale_multiplies_rows_and_columns():
    scale = 1 + X[:, 1]
    kernel = VaryingScaleKernel(RBFKernel(), lambda x: 1 + x[..., 1])
    torch.testing.assert_close(kernel(X).to_dense(), scale.outer(scale) * RBFKernel()(X).to_dense())
