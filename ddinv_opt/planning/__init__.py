"""The ways in: `Tracker`, `feedforward` and `invert`. Terms go in, and a `Plan` comes out."""
