"""Do the intervals for variance components keep their level? It rewrites their tables in docs/calibration.md.

python benchmarks/variance_intervals.py [--draws 2000] [--seed 1] [--keep FOLDER]

Each design has three true values of θ. Every method gets the same simulated responses, through
`Fits.confint`.
"""

import argparse
import itertools
import warnings
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from calibration import kept, rewritten
from variance_designs import STUDIES

import henderson as hd

SHARES = (0.1, 0.5, 0.8)
DEFAULT, OTHERS = "modified-profile", ("profile", "satterthwaite", "mls")
# The most that a tail may err, in percent.
ALLOWED = 4


def cell(study, share, draws, seed):
    """A row for each method and each function that it is for. A limit that is NaN counts as an error."""
    model, theta = study.model(), np.array(study.theta(share))
    own_seed = zlib.crc32(f"{study.name} {share} {seed}".encode())
    fits = model.fit_many(model.simulate(theta, {}, draws=draws, seed=own_seed), progress=False)
    truth = {name: float(value) for name, value in study.functions(theta).items()}
    wanted = {
        DEFAULT: truth,
        "profile": truth,
        "satterthwaite": study.sums,
        "mls": study.sums * study.balanced,
    }
    for method, names in wanted.items():
        table = fits.confint(study.functions, method=method, arrays=True) if names else {}
        for j, name in enumerate(truth):
            if name in names:
                lower, upper = table["lower"][:, j], table["upper"][:, j]
                length = np.subtract(upper, lower, out=np.zeros(draws), where=upper > lower)
                yield {
                    "design": study.name,
                    "of": name,
                    "share": share,
                    "method": method,
                    "low": 100 * np.mean(~(lower <= truth[name])),
                    "high": 100 * np.mean(~(upper >= truth[name])),
                    "length": np.median(length[~np.isnan(lower + upper)]),
                    "unanswered": np.isnan(lower + upper).sum(),
                }


def overview(results):
    """The worst tail of each method."""
    results = results.assign(worst=results[["low", "high"]].max(axis=1))
    return pd.DataFrame(
        {
            "method": method,
            "cells": len(own),
            "largest error of a tail": f"{own.worst.max():.1f}",
            f"cells above {ALLOWED}": (own.worst > ALLOWED).sum(),
            "draws without a limit": own.unanswered.sum(),
        }
        for method, own in results.groupby("method", sort=False)
    )


def by_design(results):
    """For each function: the default's tails at each share, and the median lengths at the middle one."""
    for (design, of), own in results.groupby(["design", "of"], sort=False):
        row, default = {"design": design, "function": of}, own[own.method == DEFAULT]
        row |= {f"share {cell.share:g}": f"{cell.low:.1f} / {cell.high:.1f}" for cell in default.itertuples()}
        middle = own[own.share == SHARES[1]].set_index("method").length
        lengths = {"length": middle[DEFAULT]} | {method: middle.get(method, np.nan) for method in OTHERS}
        yield row | {name: "" if np.isnan(length) else f"{length:.3g}" for name, length in lengths.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=2000, help="draws a cell")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a folder for finished cells, which are not run again")
    parser.add_argument("--page", type=Path, default=Path(__file__).parents[1] / "docs/calibration.md")
    options = parser.parse_args()
    # Many draws have a variance of 0, and what each method makes of that is what is measured.
    warnings.simplefilter("ignore", hd.HendersonWarning)
    draws, seed, cells = options.draws, options.seed, []
    for study, share in itertools.product(STUDIES, SHARES):
        name = f"intervals for {study.name} at {share}, {draws} draws, seed {seed}"
        cells.append(kept(options.keep, name, partial(cell, study, share, draws, seed)))
    results, page = pd.concat(cells, ignore_index=True), options.page.read_text(encoding="utf-8")
    for frame in (overview(results), pd.DataFrame(by_design(results))):
        page = rewritten(page, frame)
    options.page.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
