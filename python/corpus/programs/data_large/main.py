import numpy as np
import terrain

from burla_node import remote_parallel_map

# 50 MB, as a download would have left it.
np.save(terrain.GRID, np.random.default_rng(1).random((2500, 2500)))

print(remote_parallel_map(terrain.mean_height, [0, 1200, 2499]))
