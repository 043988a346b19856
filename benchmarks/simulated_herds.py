"""Simulated livestock: a pedigree, and a record for each animal."""

import numpy as np
import pandas as pd

GENERATIONS, SIRES, HERDS = 10, 100, 100


def simulate(animals, traits=1, seed=1):
    """The pedigree and the records. Each generation has 100 sires, and a dam's offspring stay in her herd.

    A group is a herd in one generation. The variances are 0.3 genetic, 0.1 between groups and 0.6 residual.
    With several traits the records are long, and a fifth of them are missing.
    """
    random, size = np.random.default_rng(seed), animals // GENERATIONS
    mixing = np.linalg.cholesky(np.full((traits, traits), 0.5) + np.eye(traits) / 2).T
    sire, dam, herd = np.zeros(animals, int), np.zeros(animals, int), np.arange(animals) % HERDS
    genetic = random.normal(size=(animals, traits)) @ mixing * 0.3**0.5
    for start in range(size, animals, size):
        earlier, born = random.permutation(np.arange(start - size, start)), slice(start, start + size)
        males, females = earlier[: size // 2], earlier[size // 2 :]
        father, mother = random.choice(males[:SIRES], size), random.choice(females, size)
        sire[born], dam[born], herd[born] = father + 1, mother + 1, herd[mother]
        genetic[born] = genetic[born] * 0.5**0.5 + (genetic[father] + genetic[mother]) / 2
    number, generation = np.arange(1, animals + 1), np.arange(animals) // size
    group, x = generation * HERDS + herd, random.normal(size=animals)
    y = 10 + 0.5 * x[:, None] + genetic + random.normal(size=(animals, traits)) @ mixing * 0.6**0.5
    y += random.normal(size=(GENERATIONS * HERDS, traits))[group] * 0.1**0.5
    columns = {"id": number, "group": group, "x": x}
    records = pd.concat(
        [pd.DataFrame({**columns, "trait": f"t{j + 1}", "y": y[:, j]}) for j in range(traits)]
    )
    if traits > 1:
        records = records[random.random(len(records)) > 0.2]
    pedigree = pd.DataFrame({"id": number, "sire": sire, "dam": dam}).sample(frac=1, random_state=seed)
    return pedigree, records.reset_index(drop=True)
