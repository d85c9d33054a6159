"""What the user asks, as data: sets, weights, bounds, and the list of costs and limits."""
