"""Draw from the kernels, for the picture in docs/kernels.md: draw_kernels.py [OUTPUT.png]."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from PIL import Image

from gpfda_torch import kernels

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "kernels.png"
COLOURS = ["#0072b2", "#d55e00", "#009e73"]


def draw(kernel, x, count=1, seed=0):
    """``(n, count)``. Equal seeds give equal noise, so draws differ only by their kernels."""
    covariance = kernel(x).to_dense() + 1e-8 * torch.eye(len(x))
    noise = torch.randn(count, len(x), generator=torch.Generator().manual_seed(seed))
    return torch.linalg.cholesky(covariance) @ noise.T


def scaled(kernel, lengthscale):
    return kernel.initialize(lengthscale=lengthscale)


def label(ax, kernel, note):
    ax.set_title(type(kernel).__name__, loc="left", fontweight="bold", fontsize=10)
    ax.set_xlabel(note, loc="left", color="0.3")
    ax.set(xticks=[], yticks=[])


def stack(ax, note, family, lengthscale):
    """One draw for each named member of a family, from the top down."""
    t = torch.linspace(0, 1, 300)
    for row, (name, kernel) in enumerate(family.items()):
        y = draw(scaled(kernel, lengthscale), t)[:, 0]
        ax.plot(t, y - y.mean() - 4.5 * row, color=COLOURS[row], lw=1)
        ax.text(1.02, -4.5 * row, name, color=COLOURS[row], va="center")
    ax.set_xlim(0, 1.28)
    label(ax, kernel, note)


def curves(ax, note, kernel):
    t = torch.linspace(0, 1, 300)
    ax.plot(t, draw(kernel, t, 3), lw=1)
    label(ax, kernel, note)


def image(ax, note, kernel, across=(0, 1), up=(0, 0.7)):
    u, v = torch.linspace(*across, 64), torch.linspace(*up, 44)
    z = draw(kernel, torch.cartesian_prod(u, v)).view(len(u), len(v)).T
    ax.contourf(u, v, z / z.abs().max(), levels=torch.linspace(-1, 1, 15), cmap="RdBu_r")
    label(ax, kernel, note)


def white(ax):
    kernel, rows = kernels.WhiteKernel(), torch.arange(72.0)
    ax.plot(rows, draw(kernel, rows // 4), ".", ms=4)
    label(ax, kernel, "18 inputs, each repeated four times")


def convolution(ax):
    kernel = kernels.ConvolutionKernel(2, lags=True)
    kernel.shared_scale, kernel.private_scale, kernel.lag = [1.0, -1.0], 0.1, 0.03
    kernel.shared_lengthscale = kernel.private_lengthscale = 0.07
    t = torch.linspace(0, 1, 200)
    ax.plot(t, draw(kernel, torch.cartesian_prod(t, torch.arange(2.0))).view(-1, 2), lw=1.3)
    label(ax, kernel, "Two outputs, of opposite sign, with a lag")


def functional(ax):
    t = torch.linspace(0, 1, 50)
    x = torch.linspace(-1, 1, 25)[:, None] * torch.sin(torch.pi * t) + t
    kernel = kernels.FunctionalKernel(scaled(RBFKernel(), 0.25), t)
    y = draw(kernel, x)[:, 0]
    for curve, value in zip(x, (y - y.min()) / (y.max() - y.min()), strict=True):
        ax.plot(t, curve, color=plt.get_cmap("coolwarm")(value.item()), lw=2)
    label(ax, kernel, "Input curves, coloured by the value drawn")


def swirl(x):
    """Σ whose long axis circles the middle of the picture."""
    radius = x - torch.tensor([0.5, 0.35])
    tangent = torch.nn.functional.normalize(radius.flip(-1) * torch.tensor([-1, 1]), dim=-1)
    length = 0.8 * radius.norm(dim=-1)[..., None, None]
    return length**2 * tangent[..., :, None] * tangent[..., None, :] + 0.05**2 * torch.eye(2)


def waves(t):
    return torch.stack([torch.sin(torch.pi * t), torch.sin(4 * torch.pi * t)], dim=-1)


def main(path):
    plt.rc("axes", prop_cycle=plt.cycler(color=COLOURS), edgecolor="0.8", labelsize=9)
    figure, axes = plt.subplots(3, 4, figsize=(12, 7.6), layout="constrained")
    figure.get_layout_engine().set(hspace=0.07, wspace=0.03)
    top, middle, bottom = axes

    powers = {f"γ = {g}": kernels.PoweredExponentialKernel(g) for g in (1, 1.7, 2)}
    stack(top[0], "Smooth only at γ = 2", powers, 0.12)
    materns = {f"ν = {nu}": kernels.GeneralMaternKernel(nu) for nu in (0.4, 1.2, 4)}
    stack(top[1], "Any smoothness", materns, 0.1)
    tapers = {f"s = {s}": kernels.TaperKernel(s) for s in range(3)}
    stack(top[2], "Independent beyond one length scale", tapers, 0.2)
    white(top[3])

    gibbs = kernels.GibbsKernel(lambda x: 0.012 * 20**x)
    curves(middle[0], "The length scale grows", gibbs)
    growing = kernels.VaryingScaleKernel(scaled(RBFKernel(), 0.04), lambda x: 0.05 + x[..., 0])
    curves(middle[1], "The standard deviation grows", growing)
    convolution(middle[2])
    functional(middle[3])

    stretched = kernels.AnisotropicKernel(scaled(MaternKernel(), 0.12), 2)
    stretched.angle, stretched.ratio = 2 * torch.pi / 3, 4.0
    image(bottom[0], "Range shortest at 120°, by a ratio of 4", stretched)
    image(bottom[1], "The direction turns", kernels.NonstationaryKernel(swirl, nu=2.5))
    globe = kernels.GeocentricKernel(scaled(MaternKernel(), 3000.0))
    image(bottom[2], "The whole Earth, in longitude and latitude", globe, (-180, 180), (-90, 90))
    cpace = kernels.CPACEKernel(waves, [scaled(MaternKernel(), size) for size in (0.3, 0.1)])
    image(bottom[3], "Sites across, time upwards", cpace, up=(0, 1))

    figure.savefig(path, dpi=100)
    with Image.open(path) as picture:  # A palette makes the file several times smaller.
        small = picture.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
    small.save(path, optimize=True)


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    with torch.no_grad():
        main(sys.argv[1] if len(sys.argv) > 1 else PICTURE)
