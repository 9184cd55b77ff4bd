import pandas as pd
import sklearn
from sklearn.preprocessing import MinMaxScaler

from burla_node import remote_parallel_map

sklearn.set_config(transform_output="pandas")
tables = [pd.DataFrame({"mass": [1, 2, n]}) for n in (3, 5)]

print(*remote_parallel_map(lambda table: MinMaxScaler().fit_transform(table), tables), sep="\n")
