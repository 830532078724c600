"""Matrix-free products against dense ones. To save compiling, few formulas hold many kernels."""

import os
import pickle
import subprocess
import sys

import pytest
import torch
from gpytorch import kernels as gk

from gpfda_torch import kernels
from gpfda_torch.kernels.keops import KeOpsKernel
from gpfda_torch.operators.keops import products
from gpfda_torch.operators.keops.reductions import missing_requirement

MISSING = missing_requirement(torch.device("cpu"))
needs_keops = pytest.mark.skipif(MISSING is not None, reason=str(MISSING))
BACKENDS = ["torch", pytest.param("keops", marks=needs_keops)]


class Field(torch.nn.Module):
    """Positive functions of the inputs, or with `matrices` positive definite ones."""

    def __init__(self, num_dims, size, matrices=False):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(num_dims, size))
        self.matrices = matrices

    def forward(self, x):
        values = ((x if len(self.weight) > 1 else x[..., None]) @ self.weight - 1).exp()
        if self.matrices:
            return values.diag_embed() + values[..., :, None] * values[..., None, :]
        return values


def cpace():
    scores = [
        gk.ScaleKernel(kernels.PoweredExponentialKernel(0.7, ard_num_dims=2)),
        kernels.GeneralMaternKernel(0.5) + kernels.WhiteKernel() + kernels.TaperKernel(),
        gk.MaternKernel(2.5, active_dims=[0]) * gk.RBFKernel(active_dims=[1]),
    ]
    return kernels.CPACEKernel(Field(1, 3), scores)


COMPILED = {
    "gibbs": lambda: kernels.GibbsKernel(Field(2, 2), active_dims=[0, 1]),
    "nonstationary 2d": lambda: kernels.NonstationaryKernel(
        Field(3, 2, matrices=True), correlation="powered_exponential", gamma=1.0, num_dims=2
    ),
    "nonstationary 3d": lambda: kernels.NonstationaryKernel(Field(3, 3, matrices=True)),
    "convolution": lambda: kernels.ConvolutionKernel(2, num_dims=2, lags=True),
    "cpace": cpace,
}
OTHERS = {
    "scaled columns": lambda: gk.ScaleKernel(gk.RBFKernel(active_dims=[2, 0])),
    "varying scale": lambda: kernels.VaryingScaleKernel(gk.RBFKernel(), lambda x: x[..., 0]),
    "separable": lambda: kernels.SeparableKernel(
        gk.RBFKernel(active_dims=[0]), kernels.TaperKernel(active_dims=[1, 2])
    ),
    "batch": lambda: gk.ScaleKernel(gk.RBFKernel(), batch_shape=torch.Size([2])),
    "no formula": lambda: gk.ScaleKernel(gk.RQKernel(active_dims=[1])) + gk.LinearKernel(),
}


def perturbed(kernel):
    generator = torch.Generator().manual_seed(0)
    for parameter in kernel.double().parameters():
        parameter.data += 0.3 * torch.randn(parameter.shape, generator=generator)
    return kernel


def draw(*shape, seed=0):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def assert_same_product(kernel, backend, width=3):
    """900 x 850, with nothing contiguous, and 100 points on both sides."""
    points = draw(3, 1650)
    points[2] = points[2].round()  # also serves as an output's index
    points.requires_grad_()
    rhs, weights = draw(width, 850, seed=1).requires_grad_(), draw(width, 900, seed=2).T - 0.5
    results = []
    for matrix_free in (True, False):
        x1, x2 = points.T[:900], points.T[800:]
        matrix = KeOpsKernel(kernel, backend)(x1, x2) if matrix_free else kernel(x1, x2).to_dense()
        product = matrix @ rhs.T
        leaves = [points, rhs, *kernel.parameters()]
        results.append([product, *torch.autograd.grad((product * weights).sum(), leaves)])
    torch.testing.assert_close(*results, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", COMPILED)
def test_values_and_every_gradient_equal_dense(name, backend, monkeypatch):
    unused = ["_tiled_product"] if backend == "keops" else ["keops_product"]
    unused += ["keops_gradient" if backend == "torch" or "3d" in name else "_tiled_gradients"]
    for function in unused:
        monkeypatch.setattr(products, function, None)
    assert_same_product(perturbed(COMPILED[name]()), backend)


@needs_keops
@pytest.mark.parametrize("width", [1, 17, 65])
def test_any_number_of_columns(width):
    assert_same_product(perturbed(COMPILED["gibbs"]()), "keops", width)


@pytest.mark.parametrize("name", OTHERS)
def test_other_kernels_in_tiles(name):
    assert_same_product(perturbed(OTHERS[name]()), "torch")


@pytest.mark.parametrize("name", ["cpace", "batch", "no formula"])
def test_parts_of_the_matrix(name):
    base = perturbed({**COMPILED, **OTHERS}[name]())
    kernel, x = pickle.loads(pickle.dumps(KeOpsKernel(base, "torch"))), draw(2, 30, 3)
    matrix, dense = kernel(x).evaluate_kernel(), base(x).to_dense()
    rows, rhs = torch.tensor([4, 0, 4]), draw(5, 1, 30, 2)
    for part in (
        lambda k: k.diagonal(dim1=-2, dim2=-1),
        lambda k: k[1, 3:9][:, rows].mT.to_dense(),
        lambda k: k[..., rows, rows.flip(0)],
        lambda k: (k * 3.0) @ rhs,
        lambda k: k[0] @ rhs,
    ):
        torch.testing.assert_close(part(matrix), part(dense))
    torch.testing.assert_close(kernel(x, diag=True), dense.diagonal(dim1=-2, dim2=-1))


@pytest.mark.parametrize(
    ("base", "reason"),
    [
        (gk.ScaleKernel(gk.PeriodicKernel()), "PeriodicKernel has no KeOps formula"),
        (kernels.GeneralMaternKernel(1.2), "not for nu=1.2"),
        (kernels.GeneralMaternKernel(learn_nu=True), "not for a learned nu"),
        (kernels.NonstationaryKernel(Field(4, 4, matrices=True)), "up to 3 dimensions, not 4"),
    ],
)
def test_without_a_formula(base, reason):
    x, automatic = draw(5, 4), KeOpsKernel(base).double()
    assert automatic.backend_for(x) == "torch"
    with pytest.raises(RuntimeError, match=reason):
        KeOpsKernel(base, "keops").backend_for(x)
    torch.testing.assert_close(automatic(x) @ x, base(x).to_dense() @ x)
    with pytest.raises(RuntimeError, match=reason):
        KeOpsKernel(base, "keops")(x) @ x


def test_bad_input():
    x, outside = draw(5, 2), torch.ones((), requires_grad=True)
    with pytest.raises(ValueError, match="not 'gpu'"):
        KeOpsKernel(gk.RBFKernel(), "gpu")
    with pytest.raises(ValueError, match="one output, unlike RBFKernelGrad"):
        KeOpsKernel(gk.RBFKernelGrad())(x).to_dense()
    with pytest.raises(ValueError, match=r"batch shape \(2,\)"):
        KeOpsKernel(gk.RQKernel(batch_shape=torch.Size([2])))(x).to_dense()
    hidden = kernels.VaryingScaleKernel(gk.RQKernel(), lambda x: outside * x[..., 0])
    with pytest.raises(ValueError, match="gradient would be lost"):
        KeOpsKernel(hidden)(x).to_dense()


def run(script, **environment):
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


FALL_BACK = """
import torch
from gpytorch.kernels import RBFKernel
from gpfda_torch.kernels.keops import KeOpsKernel

x, base = torch.linspace(0, 9, 900), RBFKernel()
assert KeOpsKernel(base).backend_for(x) == "torch"
torch.testing.assert_close(KeOpsKernel(base)(x) @ x, base(x) @ x, rtol=1e-4, atol=0)
try:
    KeOpsKernel(base, "keops")(x) @ x
except RuntimeError as error:
    print(error)
"""


@needs_keops
def test_without_a_compiler(tmp_path):
    output = run(FALL_BACK, PATH=str(tmp_path), CXX="", KEOPS_CACHE_FOLDER=str(tmp_path))
    assert "no working C++ compiler (tried g++)" in output


def test_without_pykeops():
    assert "pykeops cannot be imported" in run(
        "import sys; sys.modules['pykeops'] = None" + FALL_BACK
    )


@pytest.mark.parametrize("name", ["gibbs", "no formula"])
def test_nothing_quadratic_is_kept_for_the_gradient(name):
    sizes, x = [], draw(900, 3)
    kernel = KeOpsKernel(perturbed({**COMPILED, **OTHERS}[name]()), "torch")
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), lambda t: t):
        assert (kernel(x) @ x).requires_grad
    assert sum(sizes) < 900**2 / 10
