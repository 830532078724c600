"""Fitted attributes and the fields of results are public too, so docstrings list them exactly."""

import inspect
import re

import pytest

import gpfda_torch as gf
from tests.eo.short_fits import short_fits  # noqa: F401
from tests.storage.cases import NEW
from tests.storage.test_saved_estimators import ESTIMATORS, fitted

SIMULATIONS = {
    "curve_responses": {"n_new": 1},
    "horseshoe": {},
    "image_series": {"shape": (4, 4)},
    "recordings": {"n_replicates": 2},
    "sparse_curves": {},
    "spatial_curves": {"scenario": "A", "shape": (3, 3)},
}


def public(value):
    return {name for name in dir(value) if not name.startswith("_")}


def returned(function):
    return set(re.findall(r"^ +- ``(\w+)", inspect.getdoc(function), re.MULTILINE))


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_an_estimator_has_the_fitted_attributes_that_it_lists(kind):
    model = fitted(kind)[0]
    section = inspect.getdoc(model).partition("\nAttributes:\n")[2].partition("\n\n")[0]
    entries = re.findall(r"^ {4}(\w[\w, ]*):", section, re.MULTILINE)
    listed = {name for entry in entries for name in entry.split(", ")}
    stored = public(model) & vars(model).keys() - model.get_params().keys()
    computed = {
        name
        for name in public(type(model))
        if name.endswith("_") and not inspect.isfunction(getattr(type(model), name))
    }
    assert stored | computed == listed


@pytest.mark.parametrize("name", gf.simulate.__all__)
def test_simulated_data_have_the_fields_that_are_listed(name):
    function = getattr(gf.simulate, name)
    assert public(function(**SIMULATIONS[name])) == returned(function)


def test_local_parameters_have_the_fields_that_are_listed():
    model = fitted("NSGPR")[0]
    assert public(model.parameters_at(NEW)) == returned(model.parameters_at)
