"""The data that the loop and its phases share: the problem, its settings, the ensemble and the history."""
