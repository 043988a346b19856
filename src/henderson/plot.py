"""Pictures of a fit. They need matplotlib, the extra `plot`, and each returns its Figure."""

from henderson.report.figures import profile, random_effects, region, residuals

__all__ = ["profile", "random_effects", "region", "residuals"]
