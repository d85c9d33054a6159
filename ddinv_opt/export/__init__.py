"""C templates, and the numbers that fill them."""
