"""Classify noisy recordings with scikit-learn, from the coefficients of their smoothed fields."""

from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline

import gpfda_torch as gf

data = gf.simulate.recordings(n_times=100, n_replicates=200)
train, test = slice(0, 100), slice(100, None)

# The penalties come from the training recordings alone, and then smooth each recording on its own.
model = gf.STPDE(data.boundary, n_nodes=150, n_basis=30).fit(data.sites, data.t, data.y[train])
candidates = {
    "raw values": data.y.reshape(len(data.y), -1),
    "STPDE coefficients": model.transform(data.y),
}
for name, features in candidates.items():
    classifier = make_pipeline(PCA(10, random_state=0), LinearDiscriminantAnalysis())
    classifier.fit(features[train], data.labels[train])
    print(f"Accuracy from {name}: {classifier.score(features[test], data.labels[test]):.0%}")
