"""Reference posteriors that faki did not produce."""
