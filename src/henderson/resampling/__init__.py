"""Responses simulated from a fit, and the parametric bootstrap on them."""
