"""The size of moderated tests within and between subjects, on simulated genes.

    python benchmarks/moderation.py

It prints a table, and exits with 1 if a moderated test at 5% rejects more than 6% of the true hypotheses.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import henderson as hd

GENES, MOST_SIZE = 20_000, 0.06
DESIGNS = {"6 subjects": [2, 3, 2, 4, 3, 2], "12 subjects": [2, 3, 2, 4, 3, 2, 1, 2, 5, 3, 2, 3]}
# The median ratio of the subjects' variance to the residual's.
RATIOS = (0.1, 1, 10)


def main():
    warnings.simplefilter("ignore")
    rng, worst = np.random.default_rng(1), 0.0
    print("| design | ratio | within: plain | moderated | between: plain | moderated |\n" + "|---" * 6 + "|")
    for name, sizes in DESIGNS.items():
        subject = np.repeat(np.arange(len(sizes)), sizes)
        rows = pd.DataFrame({"subject": subject, "between": subject % 2})
        model = hd.Model.from_formula(
            "~ within + between + (1 | subject)", rows.assign(within=rows.groupby("subject").cumcount() % 2)
        )
        for ratio in RATIOS:
            residual = 4 / rng.chisquare(4, GENES)
            u = rng.normal(size=(len(sizes), GENES)) * np.sqrt(ratio * rng.lognormal(0, 1, GENES))
            many = model.fit_many((u[subject] + rng.normal(size=(len(subject), GENES))) * np.sqrt(residual))
            p = [each.coefficients(arrays=True)["p"][:, 1:] for each in (many, many.moderate())]
            size = np.mean(np.array(p) < 0.05, axis=1)
            print(
                f"| {name} | {ratio} | " + " | ".join(f"{100 * each:.1f}" for each in size.T.ravel()) + " |"
            )
            worst = max(worst, size[1].max())
    return f"MISSED: a size of {worst:.1%}" if worst > MOST_SIZE else 0


if __name__ == "__main__":
    sys.exit(main())
