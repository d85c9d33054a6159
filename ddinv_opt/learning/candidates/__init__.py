"""One file per way of fitting a log."""
