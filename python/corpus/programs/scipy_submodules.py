import numpy as np
import scipy

from burla_node import remote_parallel_map


def decay(rate):
    t = np.linspace(0, 2, 30)
    y = scipy.integrate.solve_ivp(lambda _, y: -rate * y, (0, 2), [5.0], t_eval=t, rtol=1e-8).y[0]
    (_, fitted), _ = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y)
    smooth = scipy.signal.savgol_filter(y, 7, 2)
    return round(float(fitted), 4), round(float(scipy.stats.pearsonr(y, smooth).statistic), 6)


print(remote_parallel_map(decay, [0.5, 1.5, 3.0]))
