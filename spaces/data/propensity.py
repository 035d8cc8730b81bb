"""The logit of the propensity score, from an unpenalised logistic regression."""

import numpy as np

from ednm_dsl.spaces.data.scaling import project, whitened
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.errors import ModelError, warn
from ednm_dsl.spaces.support.kinds import Floats
from ednm_dsl.spaces.support.silence import silenced


def propensity_logit(units: Units) -> Floats:
    from scipy.special import expit
    from sklearn.linear_model import LogisticRegression

    everyone = np.column_stack([np.ones(len(units)), whitened(units, pooled=True)])
    n = units.n0 + units.n1
    design = everyone[:n]
    if not design[:, 1:].any():
        design = design[:, :1]
    # Fitted for the first unit's arm, so that swapping the labels turns the sign to the last bit.
    is_like = units.treated[:n] == units.treated[0]
    sign = np.where(is_like, 1.0, -1.0)
    model = LogisticRegression(C=np.inf, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    with silenced():  # What its warnings could mean is checked below.
        beta = model.fit(design, is_like).coef_[0]
    margin = sign * (design @ beta)
    if (margin > 0).all():
        raise ModelError(
            "The covariates separate treated from controls perfectly, so the propensity score has no "
            "maximum-likelihood fit. Use fewer covariates, or Metric.mahalanobis()."
        )
    # At a finite optimum Newton's steps vanish; along a separating direction they stay near one.
    miss = expit(-margin)
    hessian = (design.T * (miss * (1 - miss))) @ design
    step = np.linalg.lstsq(hessian, design.T @ (sign * miss), rcond=None)[0]
    if abs(design @ step).max() > 0.1:
        warn(
            "Some units' propensity scores tend to 0 or 1, so their logits are arbitrary. "
            "Look for a level or a range that only one group has."
        )
    logit = project(everyone[:, : len(beta)], beta[:, None])
    return logit if units.treated[0] else -logit
