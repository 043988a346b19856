"""Why does `ddf="integrated"` cover too little in some cells: its weights over θ, or its regions' shape?

    python benchmarks/integrated_variants.py [--draws 200] [--seed 1]

It changes one thing at a time, on the same draws of those cells of calibration.py, and rewrites the table of
docs/calibration.md. The last cell is the one in which the intervals are longest beside Prasad–Rao's.
"""

import argparse
import contextlib
import warnings
from pathlib import Path
from unittest import mock

import calibration
import numpy as np
import pandas as pd
from calibration_designs import STUDIES

import henderson as hd
from henderson.inference.integrated import mixtures, weights

CELLS = [("crossed", 0.5), ("random slope", 2), ("ar1", 0.5), ("4 groups", 0.1)]
# The errors that are drawn from a mixture, to find its radius without the F approximation.
ERRORS = 4000


def flatter(power):
    """The likelihood to a power, which spreads the weights in a way that no parametrization affects."""
    usual = weights.Weights._logarithm

    def logarithm(self, weighed):
        return usual(self, weighed._replace(likelihood=power * weighed.likelihood))

    return mock.patch.object(weights.Weights, "_logarithm", logarithm)


def mean_shape():
    """The mean of the nodes' second moments, in place of Tyler's average."""
    return mock.patch.object(mixtures, "_tyler", lambda weights, moments: np.tensordot(weights, moments, 1))


class SampledRadius(mixtures.JointMixture):
    """The same ellipsoid, with the radius that draws from the mixture give."""

    def __init__(self, nodes, df, means, M):
        super().__init__(nodes, df, means, M)
        random = np.random.default_rng(0)
        node = random.choice(len(means), ERRORS, p=nodes.weights)
        values, vectors = np.linalg.eigh(M[np.unique(node)])
        roots = (vectors * np.sqrt(values.clip(0))[:, None])[np.unique(node, return_inverse=True)[1]]
        errors = np.einsum("nij,nj->ni", roots, random.normal(size=(ERRORS, means.shape[1])))
        away = (
            means[node] - self.mean + errors / np.sqrt(random.chisquare(self._df, ERRORS) / self._df)[:, None]
        )
        self._distances = np.sqrt(np.sum(away * np.linalg.solve(self.shape, away.T).T, axis=1))

    def radius(self, level):
        return mixtures.Quantile(np.quantile(self._distances, level), 0.0)


VARIANTS = {
    "as it is": contextlib.nullcontext,
    "weights: likelihood^0.8": lambda: flatter(0.8),
    "weights: likelihood^0.6": lambda: flatter(0.6),
    "region: mean of the moments": mean_shape,
    "region: sampled radius": lambda: mock.patch(
        "henderson.inference.integrated.averaged.JointMixture", SampledRadius
    ),
}


def summary(study, ratio, ddf, options):
    """The least coverage of a function and of a region, and the median half-widths."""
    with mock.patch.object(calibration, "DDF", [ddf]):
        rows = pd.DataFrame(calibration.cell(study, ratio, options.draws, options.seed))
    single = rows[rows.of.isin(["u", "mean"])]
    return single.lowest.min(), rows[rows.of == "region"].lowest.min(), single.half.to_numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=200, help="draws a cell")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--page", type=Path, default=Path(__file__).parents[1] / "docs/calibration.md")
    options = parser.parse_args()
    warnings.simplefilter("ignore", hd.HendersonWarning)
    columns = {"variant": list(VARIANTS)}
    for name, ratio in CELLS:
        study, entries = next(study for study in STUDIES if study.name == name), []
        usual = summary(study, ratio, "prasad-rao", options)[2]
        for variant in VARIANTS.values():
            with variant():
                function, region, half = summary(study, ratio, "integrated", options)
            entries.append(f"{function:.1f} / {region:.1f} / {np.max(half / usual):.2f}")
        columns[f"{name}, {ratio:g}"] = entries
        print(name, entries, flush=True)
    page = options.page.read_text(encoding="utf-8")
    options.page.write_text(calibration.rewritten(page, pd.DataFrame(columns)), encoding="utf-8")


if __name__ == "__main__":
    main()
