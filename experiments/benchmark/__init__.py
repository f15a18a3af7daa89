"""One benchmark command for batched torch models: `python -m experiments.benchmark --help`."""
