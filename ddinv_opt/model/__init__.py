"""What was learnt: dynamics, window, bases, zeros and uncertainty. Nothing of how."""
