"""One file for each protocol. Each only reads and writes numbers at addresses."""
