"""Do intervals, regions and tests keep their level? It rewrites the tables of docs/calibration.md.

python benchmarks/calibration.py [--draws 600] [--bootstrap 5000] [--seed 1] [--keep FOLDER]

Each method's limits move with Xb, so they differ from the BLUP at the true θ by a function of the error
contrasts alone. The error of that BLUP is normal, and independent of those. So each draw gives its
probability of covering, which varies far less than whether it did.
"""

import argparse
import itertools
import re
import time
import warnings
import zlib
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from calibration_designs import STUDIES, random_slope
from scipy import special

import henderson as hd
from henderson.core.methods import METHODS
from henderson.repeated import tables
from henderson.runtime.tails import f_quantile

RATIOS, LEVEL = (0.1, 0.5, 2), 0.95
DDF = ["integrated", "kenward-roger", "kenward-roger-adjusted-df", "prasad-rao", "satterthwaite"]
# The errors that are drawn for each region of each draw, and the inner draws of a bootstrap.
ERRORS, INNER_DRAWS = 200, 199
# The bootstrap's draws are kept in pieces of so many.
PIECE = 500
# The coverage that counts as holding the level.
ENOUGH = 93


class Truth:
    """Responses `Y` (n, draws) at a ratio, and the law of (b, u) given each one's error contrasts."""

    def __init__(self, study, ratio, draws, seed):
        model, theta = study.model(), np.array(study.theta(ratio), float)
        with jax.enable_x64(True):
            G, R = np.asarray(model.G(theta)), np.asarray(model.R(theta))
        X, Z, p = model.X, model.Z @ np.eye(len(G)), model.X.shape[1]
        self.rng = np.random.default_rng([seed, zlib.crc32(f"{study.name} {ratio}".encode())])
        self.Y = np.linalg.cholesky(Z @ G @ Z.T + R) @ self.rng.normal(size=(draws, len(R))).T
        weighted = np.linalg.solve(R, np.hstack([X, Z])).T
        H = weighted @ np.hstack([X, Z])
        H[p:, p:] += np.linalg.inv(G)
        self.C = np.linalg.inv(H)
        self.blup = (self.C @ weighted @ self.Y).T

    def of_intervals(self, matrix, lower, upper):
        """The probability that each covers, (draws, q). A draw without an answer has not."""
        mean, sd = self.blup @ matrix.T, np.sqrt(np.diag(matrix @ self.C @ matrix.T))
        return np.nan_to_num(special.ndtr((upper - mean) / sd) - special.ndtr((lower - mean) / sd))

    def of_regions(self, matrix, center, shape):
        """The same for the ellipsoids (w − center)' shape⁻¹ (w − center) ≤ 1, (draws, 1)."""
        answered = np.isfinite(shape).all(axis=(1, 2))
        root = np.linalg.cholesky(matrix @ self.C @ matrix.T)
        errors = root @ self.rng.normal(size=(len(center), len(matrix), ERRORS))
        away = (self.blup @ matrix.T - center)[:, :, None] + errors
        shape = np.where(answered[:, None, None], shape, np.eye(len(matrix)))
        inside = np.sum(away * np.linalg.solve(shape, away), axis=1) <= 1
        return (answered * inside.mean(axis=1))[:, None]


def ellipsoid(estimator, functions, method):
    """The center (m, q) and the shape (m, q, q) of the region of each response."""
    if method.singly:
        region = estimator.region(functions, method, LEVEL)
        return region.center[None], region.radius**2 * region.mse[None]
    span, law = estimator.law(functions, method)
    q = len(span.basis)
    square = np.where(law.singular, np.nan, q * f_quantile(LEVEL, q, law.df) / law.scale)
    return estimator.value(functions), square[:, None, None] * (span.mixing @ law.mse @ span.mixing.T)


def limits(fits, singles, joints, method):
    """The ends of all intervals, then each region. `Fits` has no regions, and this weighs θ once for all."""
    single, joint = fits._parse(singles), [fits._parse(matrix) for matrix in joints]

    def ask(estimator, _):
        table = estimator.table(single, method, LEVEL)
        regions = [part for functions in joint for part in ellipsoid(estimator, functions, method)]
        return [table["lower"], table["upper"], *regions]

    shapes = [(len(singles),)] * 2 + [(len(matrix),) * axes for matrix in joints for axes in (1, 2)]
    inquiry = tables.Inquiry(ask, shapes, method, max(map(len, joints)) ** 2, random=True)
    lower, upper, *regions = tables.infer(fits._run, inquiry)
    return lower, upper, list(zip(regions[::2], regions[1::2], strict=True))


def summarize(covered):
    """Percentages. The error is that of the function which is covered least."""
    each = 100 * covered.mean(axis=0)
    error = 100 * covered[:, each.argmin()].std(ddof=1) / np.sqrt(len(covered))
    return {"coverage": each.mean(), "lowest": each.min(), "error": error}


def cell(study, ratio, draws, seed):
    """A row for each method and each kind of interval, region or test."""
    truth, model = Truth(study, ratio, draws // study.dear, seed), study.model()
    fits, singles = model.fit_many(truth.Y, progress=False), np.vstack(list(study.intervals.values()))
    unit = np.eye(singles.shape[1])
    tested = [unit[[model.fixed_names.index(name) for name in names]] for names in study.tests]
    joints, kinds = [*study.regions, *tested], ["region"] * len(study.regions) + ["test"] * len(tested)
    what = np.repeat(list(study.intervals), [len(matrix) for matrix in study.intervals.values()])
    for ddf in DDF:
        lower, upper, regions = limits(fits, singles, joints, METHODS[ddf])
        covered, half = truth.of_intervals(singles, lower, upper), (upper - lower) / 2
        row = {"design": study.name, "ratio": ratio, "ddf": ddf, "unanswered": np.isnan(half[:, 0]).sum()}
        for kind in study.intervals:
            own = what == kind
            yield row | {"of": kind, "half": np.nanmedian(half[:, own])} | summarize(covered[:, own])
        for kind, matrix, region in zip(kinds, joints, regions, strict=True):
            yield row | {"of": kind} | summarize(truth.of_regions(matrix, *region))


def kept(folder, name, rows):
    """The frame of `rows()`. With a folder, a run that was cut off goes on where it ended."""
    path = folder and folder / f"{name}.csv"
    if path and path.exists():
        return pd.read_csv(path)
    start, frame = time.process_time(), pd.DataFrame(rows())
    print(f"{name}: {time.process_time() - start:.0f} s of CPU", flush=True)
    if path:
        folder.mkdir(parents=True, exist_ok=True)
        frame.to_csv(path, index=False)
    return frame


def bootstrap_limits(study, Y, numbers):
    """The studentized interval of the slope for some of the responses."""
    for number in numbers:
        fit = study.model(Y[:, number]).fit()
        table = fit.bootstrap(INNER_DRAWS, seed=number, progress=False).estimate("t")
        yield {"lower": table["lower"].item(), "upper": table["upper"].item(), "boundary": fit.boundary}


def bootstrap_size(draws, seed, folder):
    """The size of the studentized test of the slope, over all draws and by where their fit ends."""
    study = random_slope()
    truth, pieces = Truth(study, 0.5, draws, seed), []
    for first in range(0, draws, PIECE):
        numbers = range(draws)[first : first + PIECE]
        name = f"bootstrap {first} of {draws}, seed {seed}"
        pieces.append(kept(folder, name, partial(bootstrap_limits, study, truth.Y, numbers)))
    found = pd.concat(pieces)
    lower, upper, boundary = found[["lower"]].to_numpy(), found[["upper"]].to_numpy(), found.boundary
    size = 100 - 100 * truth.of_intervals(np.eye(1, len(truth.C), 1), lower, upper)[:, 0]
    parts = {"all": size, "on the boundary": size[boundary], "inside": size[~boundary]}
    return pd.DataFrame(
        {
            "fits": name,
            "draws": f"{len(own):,}",
            "size": f"{own.mean():.1f} ± {own.std() / len(own) ** 0.5:.1f}",
        }
        for name, own in parts.items()
    )


def overview(results):
    """The worst cell of each method."""
    single = results[results.of.isin(["u", "mean"])]
    halves = single.pivot(index=["design", "ratio", "of"], columns="ddf", values="half")
    lowest = single.pivot(index=["design", "ratio", "of"], columns="ddf", values="lowest")
    relative = halves.div(halves["prasad-rao"], axis=0)[lowest["prasad-rao"] >= ENOUGH]

    def worst(kinds, of_coverage):
        own = results[results.of.isin(kinds)].sort_values("lowest").groupby("ddf").first()
        return [f"{of_coverage(own.lowest[ddf]):.1f} ± {own.error[ddf]:.1f}" for ddf in DDF]

    columns = {
        "ddf": DDF,
        "least coverage of a function": worst(["u", "mean"], float),
        "of a region": worst(["region"], float),
        "largest size of a test": worst(["test"], lambda coverage: 100 - coverage),
        "length over Prasad–Rao's": [f"{relative[d].min():.2f}–{relative[d].max():.2f}" for d in DDF],
        "draws without an answer": single[single.of == "u"].groupby("ddf").unanswered.sum()[DDF].tolist(),
    }
    return pd.DataFrame(columns)


def by_design(results):
    """For each cell and the first methods: the least coverage of a function and of a region, and a length."""
    rows = []
    for (design, ratio), own in results.groupby(["design", "ratio"], sort=False):
        row = {"design": design, "ratio": f"{ratio:g}"}
        for ddf in DDF[:4]:
            lowest = own[own.ddf == ddf].groupby("of").lowest.min()
            half = own[(own.ddf == ddf) & (own.of == "u")].half.item()
            row[ddf] = f"{min(lowest['u'], lowest['mean']):.1f} / {lowest['region']:.1f} / {half:.2f}"
        rows.append(row)
    return pd.DataFrame(rows)


def rewritten(page, frame):
    """The page with this table in place of the one that has the same first two headings."""
    lines = [list(frame), ["---"] * frame.shape[1], *frame.to_numpy()]
    table = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
    print(table, flush=True)
    return re.sub(rf"^\| {frame.columns[0]} \| {frame.columns[1]} \|.*\n(\|.*\n)*", table, page, flags=re.M)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=600, help="draws a cell")
    parser.add_argument("--bootstrap", type=int, default=5000, help="draws for the bootstrap; 0 skips it")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a folder for finished cells, which are not run again")
    parser.add_argument("--page", type=Path, default=Path(__file__).parents[1] / "docs/calibration.md")
    options = parser.parse_args()
    # Many draws have a zero variance or few df, and what each method makes of that is what is measured.
    warnings.simplefilter("ignore", hd.HendersonWarning)
    draws, seed, cells = options.draws, options.seed, []
    for study, ratio in itertools.product(STUDIES, RATIOS):
        name = f"{study.name} at {ratio}, {draws // study.dear} draws, seed {seed}"
        cells.append(kept(options.keep, name, partial(cell, study, ratio, draws, seed)))
    results = pd.concat(cells, ignore_index=True)
    frames = [overview(results), by_design(results)]
    if options.bootstrap:
        frames.append(bootstrap_size(options.bootstrap, seed, options.keep))
    page = options.page.read_text(encoding="utf-8")
    for frame in frames:
        page = rewritten(page, frame)
    options.page.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
