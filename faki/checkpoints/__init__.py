"""Runs, results and the journal on disk."""
