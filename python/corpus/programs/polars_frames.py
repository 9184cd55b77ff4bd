import io

import polars as pl

from burla_node import remote_parallel_map

catch = pl.DataFrame({"lake": list("aabbb"), "fish": ["pike", "char", "pike", "pike", "char"], "kg": [3, 1, 4, 2, 2]})
total = pl.col("kg").sum().alias("total")


def by_species(part):
    stored = io.BytesIO()
    part.write_parquet(stored)
    return pl.read_parquet(stored.getvalue()).lazy().group_by("lake", "fish").agg(total).sort("fish").collect()


print(pl.concat(remote_parallel_map(by_species, catch.partition_by("lake"))))
print(remote_parallel_map(lambda n: catch.head(n).to_pandas()["kg"].tolist(), [1, 3]))
