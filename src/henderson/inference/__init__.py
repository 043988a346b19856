"""Inference on w = K'b + L'u: adjusted MSEs, degrees of freedom, tests, regions and hypotheses."""
