"""The fitted kernel, without the wrapper that an inference method puts around it."""

import torch
from gpytorch.kernels import Kernel

from gpfda_torch.inference.likelihood.method import Method
from gpfda_torch.inference.likelihood.model import GPModel
from gpfda_torch.inference.methods.operator_method import OperatorMethod
from gpfda_torch.inference.methods.site_nystrom import SiteNystrom
from gpfda_torch.kernels import CPACEKernel


def bare_kernel(model: GPModel, method: Method) -> Kernel:
    """The model's kernel without what `method` wrapped it in, so that its form never varies."""
    kernel = model.covar_module
    if isinstance(method, SiteNystrom):
        with torch.device("cpu"):  # GPyTorch builds its modules on the default device
            parts = [part.base_kernel for part in kernel.score_kernels]
            return CPACEKernel(kernel.eigenfunctions, parts).eval()
    return kernel.base_kernel if isinstance(method, OperatorMethod) else kernel
