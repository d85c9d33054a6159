"""Running on a real plant: the wiring, the links, the clock and the journal."""
