"""From the terms and a behavior to matrices: in g, banded, or as an affine law."""
