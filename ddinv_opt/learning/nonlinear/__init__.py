"""Nonlinear terms: which there are, which of them a log shows, and their fit."""
