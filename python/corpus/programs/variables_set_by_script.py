import os

os.environ["STUDY_UNITS"] = "mmol"
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from threadpoolctl import threadpool_info

from burla_node import remote_parallel_map


def describe(n):
    threads = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
    return f"{np.ones(n) @ np.ones(n)} {os.environ.get('STUDY_UNITS', 'mg')}", threads


print(remote_parallel_map(describe, [2, 3]))
