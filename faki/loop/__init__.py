"""The one loop: a problem, a state, and the step from one state to the next."""
