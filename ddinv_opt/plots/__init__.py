"""Figures from plain arrays. These modules load matplotlib, so callers import them on use."""
