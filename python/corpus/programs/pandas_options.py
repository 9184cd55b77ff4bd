import pandas as pd

from burla_node import remote_parallel_map

pd.set_option("display.max_rows", 4)
pd.options.display.float_format = "{:.1f}".format

print(*remote_parallel_map(lambda n: str(pd.Series(range(n)) / 3), [3, 9]), sep="\n")
