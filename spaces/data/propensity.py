"""The logit of the propensity score, from an unpenalised logistic regression."""

import numpy as np

from ednm_dsl.spaces.data.scaling import project, whitened
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import ModelError, warn


def propensity_logit(units: Units) -> Array:
    from scipy.special import expit

    everyone, n = np.column_stack([np.ones(len(units)), whitened(units, pooled=True)]), units.n0 + units.n1
    design, sign = everyone[:n], np.where(units.treated[:n], 1.0, -1.0)

    def loss(beta: Array) -> float:
        return float(np.logaddexp(0, -sign * (design @ beta)).sum())

    beta = np.zeros(design.shape[1])
    for _ in range(100):
        margin = sign * (design @ beta)
        if (margin > 0).all():
            raise ModelError(
                "The covariates separate treated from controls perfectly, so the propensity score has no "
                "maximum-likelihood fit. Use fewer covariates, or Metric.mahalanobis()."
            )
        miss = expit(-margin)
        slope = design.T @ (sign * miss)
        step = np.linalg.lstsq((design.T * (miss * (1 - miss))) @ design, slope, rcond=None)[0]
        before = loss(beta)
        while loss(beta + step) > before * (1 + 1e-12):
            step /= 2
        beta += step
        if slope @ step < 1e-12 * before:
            break
    # At a finite optimum Newton's steps vanish; along a separating direction they stay near one.
    if abs(design @ step).max() > 0.1:
        warn(
            "Some units' propensity scores tend to 0 or 1, so their logits are arbitrary. "
            "Look for a level or a range that only one group has."
        )
    return project(everyone, beta[:, None])
