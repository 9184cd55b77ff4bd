import numpy as np

from burla_node import remote_parallel_map


def log_ratio(a, b):
    try:
        return float(np.log(np.float64(a) / b))
    except FloatingPointError as error:
        return str(error)


pairs = [(2, 1), (1, 0), (-1, 1)]
np.seterr(all="raise")
print(remote_parallel_map(log_ratio, pairs))
with np.errstate(divide="ignore"):
    print(remote_parallel_map(log_ratio, pairs))
