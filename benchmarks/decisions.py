"""Do tolerance limits, inverse intervals and tests of equivalence keep their level?

python benchmarks/decisions.py [--draws 2000] [--seed 1] [--only tolerance|inverse|equivalence]

It rewrites their tables in docs/calibration.md. All data are simulated, on unbalanced designs.
"""

import argparse
import warnings
import zlib
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from calibration import rewritten
from scipy import special

import henderson as hd
from henderson.analysis import tolerance
from henderson.inference.hypothesis import Hypothesis

SHARES, CONTENT = (0.1, 0.5, 0.8), 0.9
# So many draws of a cell are also taken one at a time, by the method that a user calls.
CHECKED = 3


class Design(NamedTuple):
    """The variances in θ sum to 1, and the first has the share. The first term is (1 | g)."""

    name: str
    formula: str
    data: pd.DataFrame

    def draw(self, share, draws, seed, slope=0.0):
        """The fits of some responses, and the effect of the first group in each."""
        model = hd.Model.from_formula(
            self.formula, self.data.assign(y=np.cos(np.arange(len(self.data)) ** 2))
        )
        rng = np.random.default_rng(zlib.crc32(f"{self.name} {share} {slope} {seed}".encode()))
        groups = [self.data.g, *([self.data.run] if "run" in self.formula else [])]
        theta = [share, *([(1 - share) / 3] * (len(groups) - 1))]
        effects = [
            np.sqrt(v) * rng.normal(size=(g.max() + 1, draws)) for g, v in zip(groups, theta, strict=True)
        ]
        Y = (
            np.sqrt(1 - sum(theta)) * rng.normal(size=(len(self.data), draws))
            + slope * self.data[["x"]].to_numpy()
        )
        Y += sum(u[g] for u, g in zip(effects, groups, strict=True))
        return model.fit_many(Y, progress=False), effects[0][0]


def grouped(sizes):
    """Each group has runs of two rows, at the first of the times 0, 3, 6, … months."""
    g, place = np.repeat(np.arange(len(sizes)), sizes), np.concatenate([np.arange(size) for size in sizes])
    return pd.DataFrame({"g": g, "run": pd.factorize(100 * g + place // 2)[0], "x": 3.0 * place})


NESTED = "y ~ 1 + (1 | g) + (1 | run)"
TOLERANCE = [
    Design("6 groups of 2 to 6", "y ~ 1 + (1 | g)", grouped([4, 2, 3, 5, 6, 3])),
    Design("12 groups of 1 to 8", "y ~ 1 + (1 | g)", grouped([3, 1, 2, 8, 5, 2, 4, 6, 1, 3, 7, 2])),
    Design("8 days of 1 to 3 runs", NESTED, grouped([4, 2, 6, 3, 5, 4, 2, 6])),
    Design("3 groups of 3 to 9", "y ~ 1 + (1 | g)", grouped([5, 3, 9])),
    Design("3 sites of 2 to 4 days", NESTED, grouped([6, 3, 8])),
]
STABILITY = [
    Design("6 batches of 3 to 8 times", "y ~ x + (1 | g)", grouped([5, 3, 8, 4, 7, 6])),
    Design("3 batches of 4 to 8 times", "y ~ x + (1 | g)", grouped([6, 4, 8])),
]


def confidence(fits, new, centre, deviation):
    """In percent: how often two limits, and an upper one, hold the content of N(centre, deviation²)."""
    functions = {"Intercept": 1} if new else {"Intercept": 1, "g[0]": 1}
    mean = {name: column[:, 0] for name, column in fits.estimate(functions, arrays=True).items()}
    variance = fits.confint(lambda theta: jnp.sum(theta[1 - new :]), alternative="less", arrays=True)
    s, U = (np.sqrt(variance[name][:, 0]) for name in ("estimate", "upper"))
    for side in ("two-sided", "less"):
        half = tolerance.reach(mean["se"], mean["df"], s, U, CONTENT, Hypothesis(0.95, side))
        for j in range(CHECKED):
            row = {"g": [-1 if new else 0], "run": [-1]}
            one = fits[j].predict(row, interval="tolerance", new_levels=True, alternative=side)
            np.testing.assert_allclose(one["upper"] - one["estimate"], half[j], rtol=1e-4)
        lower, upper = (
            special.ndtr((mean["estimate"] + sign * half - centre) / deviation) for sign in (-1, 1)
        )
        yield 100 * np.mean(upper - lower * (side == "two-sided") >= CONTENT)


def tolerance_rows(draws, seed):
    for design in TOLERANCE:
        found = []
        for share in SHARES:
            fits, effect = design.draw(share, draws, seed)
            found.append(
                [*confidence(fits, True, 0, 1), *confidence(fits, False, effect, np.sqrt(1 - share))]
            )
        titles = [f"{group} group, {sides}" for group in ("new", "known") for sides in ("two limits", "one")]
        yield {"design": design.name} | dict(zip(titles, map(listed, np.transpose(found)), strict=True))


def inverse_rows(draws, seed):
    """The set holds the true value just if the band there holds y, so the band is what is evaluated."""
    true, slope = 18.0, -0.2
    targets = {
        "mean": ({"random": False}, {}),
        "known batch": ({}, {"at": {"g": 0}}),
        "new batch": ({"new_levels": True}, {"new_levels": True}),
        "observation": ({"new_levels": True, "interval": "observation"}, {"interval": "observation"}),
    }
    for design in STABILITY:
        found = np.zeros((len(SHARES), len(targets)))
        for i, share in enumerate(SHARES):
            fits, effect = design.draw(share, draws, seed, slope)
            new = np.random.default_rng(seed).normal(size=draws)
            ys = slope * true + np.column_stack([0 * new, effect, np.sqrt(share) * new, new])
            for j, y in enumerate(ys):
                fit = fits[j]
                for k, (forwards, backwards) in enumerate(targets.values()):
                    band = fit.predict({"x": [true], "g": [-1 if k > 1 else 0]}, **forwards).iloc[0]
                    found[i, k] += (holds := band.lower <= y[k] <= band.upper) * 100 / draws
                    if j < CHECKED:
                        _, lower, upper = fit.invert("x", y[k], **backwards).iloc[0]
                        assert holds == (lower <= true <= upper) or np.isinf(upper - lower)
        yield {"design": design.name} | dict(zip(targets, map(listed, found.T), strict=True))


def crossover(sequences, subjects, seed):
    """A sixth of the periods are missed. x marks the test product."""
    rows = [
        {"g": g, "sequence": sequence, "period": period, "x": float(product == "T")}
        for g, sequence in enumerate(np.repeat(sequences, subjects))
        for period, product in enumerate(sequence)
    ]
    return pd.DataFrame(rows).sample(frac=5 / 6, random_state=seed).sort_index()


def equivalence_rows(draws, seed):
    """The truth is on the upper margin. The lower one is far away, which is the worst case."""
    formula = "y ~ x + sequence + C(period) + (1 | g)"
    designs = [
        Design("2 × 2 crossover, 12 subjects", formula, crossover(["TR", "RT"], [7, 5], 1)),
        Design("partial replicate, 12 subjects", formula, crossover(["TRR", "RTR", "RRT"], [5, 4, 3], 1)),
        Design(
            "8 clusters of 2 to 9",
            "y ~ x + (1 | g)",
            grouped([2, 9, 4, 6, 3, 8, 5, 2]).assign(x=lambda d: d.g % 2),
        ),
    ]
    for design in designs:
        tables = [
            design.draw(share, draws, seed, 5.0)[0].estimate("x", equivalence=(-5, 5)) for share in SHARES
        ]
        yield {"design": design.name, "size": listed(100 * np.mean(table["p"] <= 0.05) for table in tables)}


def listed(percentages):
    return " / ".join(f"{each:.1f}" for each in percentages)


def main():
    # A size needs more draws than a coverage, and a draw of the inverse study is a single fit's table.
    studies = {
        "tolerance": (tolerance_rows, 1),
        "inverse": (inverse_rows, 1),
        "equivalence": (equivalence_rows, 10),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=studies)
    given = parser.parse_args()
    page = Path(__file__).parents[1] / "docs/calibration.md"
    warnings.simplefilter("ignore", hd.HendersonWarning)
    for name, (rows, times) in studies.items():
        if given.only in (None, name):
            table = pd.DataFrame(rows(times * given.draws, given.seed))
            page.write_text(rewritten(page.read_text(encoding="utf-8"), table), encoding="utf-8")


if __name__ == "__main__":
    main()
