"""The kinds of matrix that the solver takes, each with its products and their derivatives."""
