"""The cube engine on a second device: the same results, larger batches and few waits."""

import numpy as np
import torch

import gpfda_torch as gf
from gpfda_torch.cube import training
from gpfda_torch.cube.model import CubeModel
from gpfda_torch.cube.predict import sweep
from tests.conftest import make_cloudy
from tests.cube.test_module import build
from tests.devices.simulated import NAME, watch
from tests.eo.short_fits import fits_of


def test_the_module_gives_what_the_cpu_gives_from_fewer_batches(monkeypatch):
    batches, krige = [], sweep.krige
    monkeypatch.setattr(sweep, "krige", lambda *a: batches.append(a[0].device.type) or krige(*a))
    monkeypatch.setattr(sweep, "_ENTRIES_AT_ONCE", 2**12)
    results = []
    for device in ("cpu", NAME):
        with watch():
            model = build("varying", 60, 16).to(device)
            loss = model(torch.arange(3))
            gradients = torch.autograd.grad(loss, list(model.parameters()))
            found = (loss, *gradients, *model.predict(noisy=True), model.sample(2, seed=0))
        assert {own.device.type for own in found} == {device}
        results.append([own.detach().cpu() for own in found])
    torch.testing.assert_close(*results, equal_nan=True, rtol=1e-5, atol=1e-6)
    assert 0 < batches.count(NAME) < batches.count("cpu") / 2


def test_the_steps_of_a_fit_do_not_wait_for_the_device(monkeypatch):
    model, waits = build(n_sites=30, n_dates=6), []
    for steps in (3, 9):
        for name in ("_GROUPS", "_RIVAL_GROUPS", "_MINOR_GROUPS"):
            monkeypatch.setattr(training, name, steps)
        with watch() as device:
            CubeModel(device=NAME).fit(
                model.sites.numpy(), model.times.numpy(), model.values.numpy()
            )
        waits.append(
            sum(
                count
                for place, count in device.waits.items()
                if ".fit." in place or ".optim." in place
            )
        )
    assert 0 < waits[0] == waits[1]


@fits_of(3)
def test_draws_smoothing_and_new_dates_give_what_the_cpu_gives():
    filler, asked = gf.Filler(smooth=True, draws=2), ["2020-06-02", "2020-06-04", "2020-06-07"]
    data = make_cloudy().astype(float)
    found = filler.set_params(device=NAME).fit(data).fill(data, times=asked)
    expected = filler.set_params(device="cpu").fit(data).fill(data, times=asked)
    for name in ("sst_std", "sst_smooth", "sst_draws"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-3)
