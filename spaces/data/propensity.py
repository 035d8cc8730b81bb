"""Propensity scores, from an unpenalised logistic regression."""

import numpy as np

from ednm_dsl.spaces.data.scaling import project, total_whitened, whitened
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.errors import ModelError, warn
from ednm_dsl.spaces.support.kinds import Floats
from ednm_dsl.spaces.support.silence import silenced

#: A log probability below this comes from a fit that is running off to infinity.
_VANISHING = -18.0


def propensity_logit(units: Units) -> Floats:
    """The log odds of being treated and not a control, as a column."""
    from scipy.special import expit
    from sklearn.linear_model import LogisticRegression

    if units.has_several_arms:
        raise ModelError(
            "With three or more arms there is no single propensity score to match on. Use Metric.mahalanobis(), "
            "or put a column of study.propensity in the frame and name that."
        )
    if units.is_contrast:
        logs = log_propensities(units)
        return logs[:, [1]] - logs[:, [0]]
    everyone = np.column_stack([np.ones(len(units)), whitened(units, pooled=True)])
    n = units.study_size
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


def log_propensities(units: Units) -> Floats:
    """For three or more arms, the log of each one's probability under a multinomial regression. One column an arm."""
    from scipy.special import log_softmax
    from sklearn.linear_model import LogisticRegression

    X, n = total_whitened(units), units.study_size
    with silenced():  # What its warnings could mean is checked below.
        model = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-10).fit(X[:n], units.codes[:n])
    logs: Floats = log_softmax(project(X, model.coef_.T) + model.intercept_, axis=1)
    if logs[:n].min() < _VANISHING:
        warn("Some units' propensity scores tend to 0. Look for a level or a range that some arm lacks.")
    return logs


def overlap_weights(units: Units) -> Floats:
    """e(1 − e) for two arms, and for more Li and Li's (2019) generalisation, 1/Σ(1/e)."""
    from scipy.special import logsumexp

    if units.arm_labels:
        return np.asarray(np.exp(-logsumexp(-log_propensities(units), axis=1)))
    odds = np.exp(-abs(propensity_logit(units)[:, 0]))
    return np.asarray(odds / (1 + odds) ** 2)
