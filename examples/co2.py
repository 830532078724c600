"""Forecast carbon dioxide at Mauna Loa with a sum of kernels, and check on the last six years.

The data are Keeling and Whorf's (Scripps Institution of Oceanography), as statsmodels ships them.
"""

import matplotlib.pyplot as plt
import numpy as np
from gpytorch.kernels import MaternKernel, PeriodicKernel, ScaleKernel
from statsmodels.datasets import co2

import gpfda_torch as gf

YEAR = 365.25  # Dates count as days.

monthly = co2.load_pandas().data["co2"].resample("MS").mean()  # NaN in months with no reading
past, future = monthly[:"1995"], monthly["1996":]

# Values that are set are where the fit starts. They give each part its role.
# A smoother trend would extrapolate its curvature, and be too sure of the forecast.
trend = MaternKernel(nu=1.5).initialize(lengthscale=50 * YEAR)
cycle = PeriodicKernel().initialize(period_length=YEAR)
cycle.raw_period_length.requires_grad_(False)
weather = MaternKernel(nu=1.5).initialize(lengthscale=YEAR)
kernel = ScaleKernel(trend) + ScaleKernel(cycle) + ScaleKernel(weather)

model = gf.GPR(kernel).fit(past.index, past)
print(model.standard_errors().to_string())

forecast = model.predict(future.index, noisy=True)
low, high = forecast.interval(0.95)
print(f"RMSE of the forecast: {np.sqrt(np.mean((forecast.mean - future) ** 2)):.2f} ppm")
print(f"Months inside the 95% band: {future.between(low, high).mean():.0%}")

shown = monthly["1988":]
ax = gf.plot.fit(shown.index, model.predict(shown.index, noisy=True), (shown.index, shown))
ax.axvline(future.index[0], color="0.5", linestyle="--")
ax.set(ylabel="CO₂, ppm", title="Mauna Loa: fitted up to 1995, then forecast")
plt.savefig("co2.png")
