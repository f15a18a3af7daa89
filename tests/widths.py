"""A check of a posterior's width that one twice too wide, or too narrow, cannot pass."""

import numpy as np


def assert_width(actual, exact, draws):
    """The sds agree within four standard errors of so many independent normal draws.

    Give fewer `draws` than there are if they are correlated, have heavy tails, or come from something learnt.
    """
    tolerance = 4 / np.sqrt(2 * draws)
    assert tolerance < np.log(2) / 2, f"{draws} draws cannot tell the right width from twice that"
    ratios = np.asarray(actual) / np.asarray(exact)
    assert (np.abs(np.log(ratios)) < tolerance).all(), f"the sds are {ratios} of the exact ones"


def compute_grid_moments(points, weights):
    """The means and sds of weighted points."""
    mean = np.average(points, 0, weights)
    return mean, np.average((points - mean) ** 2, 0, weights) ** 0.5
