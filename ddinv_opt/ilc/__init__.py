"""Iterative learning control: plans that improve from trial to trial."""
