"""What ``"auto"`` means, for the method and the preconditioner."""
