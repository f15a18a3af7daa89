"""Bayesian inversion without gradients: `FAKI(forward, Gamma).fit(prior_samples, y)`.

Shapes are written with J for the members of the ensemble, d for the parameters and m for the observations. The examples
assume `import faki, torch`, `import numpy as np` and `from scipy import stats`.

The names in `__init__.pyi` load on first use, so that worker processes and `faki --help` do not wait for torch.
"""

import lazy_loader

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
