import io

import joblib
import numpy as np

from burla_node import remote_parallel_map


class Fit:
    def __init__(self, slope):
        self.slope = slope


def fit(power):
    x = np.arange(1.0, 9.0)
    return Fit(round(float(np.polyfit(x, x**power, 1)[0]), 4))


def fit_all(powers):
    fits = joblib.Parallel(n_jobs=2)(joblib.delayed(fit)(power) for power in powers)
    saved = io.BytesIO()
    joblib.dump(fits, saved, compress=3)
    saved.seek(0)
    return [one.slope for one in joblib.load(saved)]


print(remote_parallel_map(fit_all, [[1, 2], [3]], timeout=120))
