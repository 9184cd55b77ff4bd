import numpy as np
from scipy import sparse, stats
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

from burla_node import remote_parallel_map

prior = stats.gamma(2, scale=1.5)
calibration = CubicSpline([0, 1, 2, 3], [0, 1, 8, 27])
stations = KDTree([[0, 0], [2, 2], [3, 0]])


def evaluate(x):
    laplacian = sparse.diags([-1.0, 2.0 + x, -1.0], [-1, 0, 1], shape=(4, 4), format="csc")
    return prior.pdf(x), calibration(x), stations.query([x, x])[1], spsolve(laplacian, np.ones(4))[0], laplacian


for *numbers, matrix in remote_parallel_map(evaluate, [0.5, 2.5]):
    print(np.round(numbers, 6), matrix.format, matrix.nnz)
