import io

import pandas as pd

from burla_node import remote_parallel_map


def export(year):
    days = pd.date_range(f"{year}-03-28", periods=4, tz="Europe/Oslo")
    return pd.DataFrame({"day": days, "kind": pd.Categorical(list("abab"))}).to_parquet(compression="zstd")


for blob in remote_parallel_map(export, [2020, 2021]):
    table = pd.read_parquet(io.BytesIO(blob))
    print(table, table.dtypes, sep="\n")
