"""The algorithms that the loop runs. Each has its own configuration, state and step."""
