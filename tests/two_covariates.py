"""A small study and a few models, for the tests of the analysis."""

import numpy as np
import pandas as pd

from ednm_dsl import Kernel, Space, Study, Weights

FREE, AB, NEAREST = Weights.probability(), ["a", "b"], Space.lipschitz() @ Weights.probability()
EVEN, GAUSSIAN = Space.constant() @ FREE, Space.kernel(Kernel.gaussian())


def table(seed=0, n=200):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(n, 3)), columns=[*AB, "noise"]).assign(site=random.integers(25, size=n))
    frame["t"] = frame.a / 2 + random.logistic(size=n) > 0.3
    return frame.assign(y=frame.a + frame.t + frame.noise, event=random.random(n) < 0.3 + 0.1 * frame.t)


def solved(model, frame, target="ATT"):
    return model.targeting(target).solve(Study(frame, "t", AB))
