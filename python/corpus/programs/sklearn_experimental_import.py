import numpy as np
import sklearn.impute
from sklearn.experimental import enable_iterative_imputer

from burla_node import remote_parallel_map


def impute(missing):
    table = np.array([[1, 2], [3, 6], [4, 8], [missing, np.nan]])
    return round(float(sklearn.impute.IterativeImputer(random_state=0).fit_transform(table)[-1, -1]), 2)


print(remote_parallel_map(impute, [5, 7]))
