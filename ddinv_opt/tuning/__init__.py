"""Every default that is chosen from the data, each with its rule."""
