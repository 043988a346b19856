"""Covariance structures: θ → a covariance block."""
