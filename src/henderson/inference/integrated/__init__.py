"""`ddf="integrated"`: predictions averaged over θ, in place of those at θ̂.

Given θ, a function w is normal, with its BLUP as the mean and M(θ) as the variance. Each θ is weighed by the
restricted likelihood times √det I(θ), with I the expected REML information, and intervals are quantiles of
the mixture. Those weights are the same in any coordinates. An overall scale of V integrates out exactly, and
turns the normal laws into t laws on n − p df.

`chart` maps the parameter space on ℝᵈ, and `weights` evaluates the weight there. `cubature` places nodes, and
`posterior` adapts them to the weights. With many parameters, `screening` first thins them out. `mixtures` has
the laws that result, and `averaged` their tables.
"""
