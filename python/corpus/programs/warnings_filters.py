import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from burla_node import remote_parallel_map

warnings.filterwarnings("ignore", category=ConvergenceWarning)
warnings.filterwarnings("error", message="Mean of empty slice")


def mean(values):
    LogisticRegression(max_iter=1).fit([[0], [5], [90]], [0, 1, 1])
    try:
        return float(np.mean(values))
    except RuntimeWarning:
        return "no data"


print(remote_parallel_map(mean, [[1, 2], []]))
