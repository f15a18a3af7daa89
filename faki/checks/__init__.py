"""Diagnostic checks of a run, their findings, and the verdict."""
