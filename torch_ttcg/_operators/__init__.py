"""The kinds of matrix that the solver takes: one file each."""
