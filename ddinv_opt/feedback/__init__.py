"""The linear parts of a loop: its memory, offset estimate, steady target and margins."""
