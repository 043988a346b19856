"""How often 95% kriging intervals hold a simulated field at new places. It prints the table of the manual."""

import warnings

import numpy as np
import pandas as pd

import henderson as hd

DRAWS, SEEN, NEW, SIDE, RANGE, NUGGET = 300, 50, 60, 6.0, 1.5, 0.1
METHODS = ("asymptotic", "satterthwaite", "prasad-rao", "kenward-roger")
CORRELATIONS = {"sp_exp": lambda u: np.exp(-u), "sp_gau": lambda u: np.exp(-(u**2))}


def shares_covered(family, rng):
    """(draws, methods): the share of the new places that each fit covers."""
    at = rng.uniform(0, SIDE, (SEEN + NEW, 2))
    rows = pd.DataFrame(at, columns=["x", "y"])
    K = CORRELATIONS[family](np.linalg.norm(at[:, None] - at, axis=-1) / RANGE)
    shares = []
    for field in rng.multivariate_normal(at[:, 0], K, DRAWS, method="eigh"):
        data = rows[:SEEN].assign(z=field[:SEEN] + rng.normal(0, np.sqrt(NUGGET), SEEN))
        fit = hd.fit(f"z ~ x + {family}(x + y)", data)
        tables = [fit.predict(rows[SEEN:], ddf) for ddf in METHODS]
        shares.append([np.mean((t.lower < field[SEEN:]) & (field[SEEN:] < t.upper)) for t in tables])
    return np.array(shares)


def main():
    warnings.simplefilter("ignore", hd.HendersonWarning)
    print("| field |", " | ".join(f"`{ddf}`" for ddf in METHODS), "|")
    print("|---" * (1 + len(METHODS)) + "|")
    for family in CORRELATIONS:
        percent = 100 * shares_covered(family, np.random.default_rng(0))
        cells = zip(percent.mean(axis=0), percent.std(axis=0, ddof=1) / np.sqrt(DRAWS), strict=True)
        print(f"| `{family}` |", " | ".join(f"{mean:.1f} ± {error:.1f}" for mean, error in cells), "|")


if __name__ == "__main__":
    main()
