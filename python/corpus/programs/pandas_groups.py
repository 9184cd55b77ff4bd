import numpy as np
import pandas as pd

from burla_node import remote_parallel_map

trials = pd.DataFrame({"mouse": list("aaabbbccc"), "ms": [310, np.nan, 290, 400, 380, 395, 250, 260, np.nan]})


def summarise(mouse, rows):
    filled = rows["ms"].interpolate(method="nearest").ffill()
    return pd.Series(
        {"mean": filled.mean(), "trend": filled.corr(rows.index.to_series(), method="kendall")}, name=mouse
    )


print(pd.DataFrame(remote_parallel_map(summarise, trials.groupby("mouse"))).round(3))
