"""Summaries, plots, exported tables and saved fits."""
