import pandas as pd

from burla_node import remote_parallel_map

print(remote_parallel_map(lambda counts: pd.Series(counts).plot(backend="text"), [[1, 3], [2, 2, 4]]))
