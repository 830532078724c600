"""The neighbours, on which the objective depends, travel with the parameters."""

import copy

import pytest
import torch
from torch.testing import assert_close

from tests.inference.methods.vecchia.test_vecchia import build, matern, uniform

X = uniform(150, 2)


@pytest.fixture
def trained():
    """A model whose kernel has moved since its neighbours were found."""
    model = build(X, matern(2.0, 0.05), 6)
    model.covar_module.lengthscale = torch.tensor([0.05, 2.0])
    return model


def test_the_loaded_model_is_the_saved_one(trained, tmp_path):
    torch.save(torch.nn.ModuleDict({"gp": trained}).state_dict(), tmp_path / "state.pt")
    loaded = build(X, matern(1.0, 1.0), 6)
    state = torch.load(tmp_path / "state.pt", weights_only=True)
    torch.nn.ModuleDict({"gp": loaded}).load_state_dict(state)
    assert loaded() == trained()
    assert loaded(torch.arange(3)) == trained(torch.arange(3))
    assert_close(loaded.predict(X + 0.01), trained.predict(X + 0.01))


def test_the_keys_are_those_of_the_parts_alone(trained):
    assert set(trained.state_dict()) == set(torch.nn.ModuleDict(trained._modules).state_dict())


def test_without_saved_neighbours_they_are_found_under_the_loaded_kernel(trained):
    loaded = copy.deepcopy(build(X, matern(1.0, 1.0), 6))
    loaded.load_state_dict(dict(trained.state_dict()))
    assert loaded() != trained()
    trained.update_neighbours()
    assert loaded() == trained()


@pytest.mark.parametrize(("x", "m"), [(X[:100], 6), (X.flip(0), 6), (X, 9)])
def test_other_inputs_or_another_m_get_their_own_neighbours(trained, x, m):
    loaded = build(x, matern(1.0, 1.0), m)
    loaded.load_state_dict(trained.state_dict())
    assert loaded() == build(x, trained.covar_module, m)()
