"""Recovering the input behind a record."""
