"""The Gaussian approximation of one ensemble Kalman update, sampled by Matheron's rule (see Wilson et al., 2020)."""

import warnings
from functools import cached_property

import torch

from faki.errors import InversionWarning
from faki.kalman.ensemble import draw_like
from faki.kalman.innovations import Innovations
from faki.kalman.shifters import apply_square_root_shift
from faki.labels.alignment import align_labels
from faki.labels.containers import get_row_labels
from faki.likelihoods.gamma_forms import bind_likelihood
from faki.loop.reading import match_outputs, read_data
from faki.numerics.arrays import Array, Format, to_tensor
from faki.numerics.randomness import draw_standard_normal, generator, resolve_seed
from faki.priors import PriorSamples


class GaussianApproximation:
    """The Gaussian with the joint moments of prior samples and their outputs, conditioned on the data.

    It is exact for a linear model and a Gaussian prior, up to the sampling error of those moments. It works in the
    user's units and knows nothing of bounds.

    Args:
        prior_samples: (J, d) draws from the prior.
        outputs: the model's (J, m) outputs for them, without noise. Leave failed members out of both.
        Gamma: a known noise variance or covariance, in any form that `FAKI` takes.
        y: the (m,) data, with NaN for a missing value.

    >>> x = np.array([[-1.0], [0.0], [1.0]])
    >>> gaussian = faki.GaussianApproximation(x, x, 1.0, [3.0])
    >>> gaussian.mean.round(3), gaussian.cov.round(3), gaussian.sample(10).shape
    (array([1.5]), array([[0.5]]), (10, 1))
    """

    def __init__(self, prior_samples: Array | PriorSamples, outputs: Array, Gamma: object, y: Array) -> None:
        values = (prior_samples if isinstance(prior_samples, PriorSamples) else PriorSamples(prior_samples)).values
        self._format = Format.of(values)
        self._members = to_tensor(values, "prior_samples")
        data, _ = read_data(y, None, self._format, self._members.device)
        observed = ~data.y.isnan()
        likelihood = bind_likelihood(Gamma, data)
        if likelihood.model_noise.is_declared:
            raise ValueError(
                "The Gaussian approximation needs outputs without scatter. With InternalVariability, use faki.EKI."
            )
        if not likelihood.is_gaussian:
            raise ValueError("The Gaussian approximation needs a known Gamma.")
        predictions, expected = match_outputs(outputs, data)[0][:, : len(data.y)], (len(self._members), len(data.y))
        row_labels = get_row_labels(prior_samples), get_row_labels(outputs)
        rows = align_labels(*row_labels, "the rows of outputs", "the rows of prior_samples")
        predictions = predictions if rows is None else predictions[rows]
        for remark in data.remarks:
            warnings.warn(remark, InversionWarning, stacklevel=2)
        if predictions.shape != expected or len(predictions) < 2:
            raise ValueError(f"outputs must have the shape {expected}, with J ≥ 2, not {tuple(predictions.shape)}.")
        if not predictions[:, observed].isfinite().all():
            raise ValueError("outputs holds NaN or infinity. Leave the failed members out of both arrays.")
        self._innovations = Innovations(likelihood.select(observed).compute_residuals(predictions[:, observed]))
        self._updated = apply_square_root_shift(self._members, self._innovations, 1.0, torch.Generator(data.y.device))

    @cached_property
    def mean(self) -> Array:
        """The (d,) conditional mean."""
        return self._format.export(self._updated.mean(0))

    @cached_property
    def cov(self) -> Array:
        """The (d, d) conditional covariance."""
        return self._format.export(torch.atleast_2d(self._updated.T.cov()))

    def sample(self, n: int, seed: int | None = None) -> Array:
        """Make `n` draws, as an (n, d) array. The same `seed` gives the same draws.

        Matheron's rule draws parameters u and data v jointly, and returns u + K (y − v), with K the Kalman gain.
        """
        source = generator(resolve_seed(seed), "draws", 0, self._members.device)
        size = self._members.shape[1]
        joint = draw_like(torch.cat([self._members, self._innovations.residuals], dim=1), n, source)
        residuals = joint[:, size:] + draw_standard_normal((n, joint.shape[1] - size), joint, source)
        gain = [*self._innovations.factor_gain(1.0), self._members - self._members.mean(0)]
        return self._format.export(joint[:, :size] - torch.linalg.multi_dot([residuals, *gain]))
