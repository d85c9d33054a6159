"""One file per format. Each has `read(path, source)`, which returns tables."""
