"""`Behavior` and its report: the front door to files, learning and the model."""
