"""Other methods, run for comparison."""
