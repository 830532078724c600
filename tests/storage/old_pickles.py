"""Kernels, means and fields as users of 0.1.0 pickled them.

Run from the root of that release, with it on the path, this wrote fixtures/pickles-0.1.0.zip.
"""

import io
import pickle
import sys
import zipfile

import torch

import gpfda_torch as gf
from tests.storage.cases import CASES, FIXTURES
from tests.storage.parts import X, parts

ESTIMATORS = ["GPR", "NSGPR", "MGPR", "GPFR", "PACE", "CPACE", "CPACE-residual", "SPACE"]
ESTIMATORS += ["FunctionOnFunctionGP", "FunctionOnFunctionGP-mcmc"]


def modules():
    """{name: (module, inputs)}. The fields are inside the kernels."""
    found = {
        f"{index}-{type(module).__name__}": (module, X)
        for index, module in enumerate(parts()["modules"])
        if index < 20  # ours
    }
    for kind in ESTIMATORS:
        estimator = gf.load(FIXTURES / "v1" / f"{kind}.gpfda")
        CASES[kind].ask(estimator)
        model = estimator.model_
        groups = estimator._curves.groups if not model.train_inputs else None
        x = (groups[0].x if groups else model.train_inputs[0]).flatten(0, -2)[::3][:4].clone()
        found[f"{kind}-kernel"] = model.covar_module, x
        found[f"{kind}-mean"] = model.mean_module, x
    return found


@torch.no_grad()
def evaluate(module, x):
    """Its values, and the log densities of its priors."""
    priors = [prior.log_prob(value(part)) for _, part, prior, value, _ in module.named_priors()]
    return torch.cat([own.double().ravel() for own in (module(x).to_dense(), *priors)])


def write(path):
    found = modules()
    expected = {name: evaluate(*own) for name, own in found.items()}
    states = {name: module.state_dict() for name, (module, _) in found.items()}
    for module, _ in found.values():
        vars(module).pop("_tree", None)  # a cache, whose pickle is for one version of SciPy
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("modules.pickle", pickle.dumps(found))
        for name, value in {"modules": found, "states": states, "expected": expected}.items():
            torch.save(value, stream := io.BytesIO())
            file.writestr(f"{name}.pt", stream.getvalue())


if __name__ == "__main__":
    assert gf.__version__ == "0.1.0"
    write(sys.argv[1])
