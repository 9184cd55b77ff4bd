import polars as pl

from burla_node import remote_parallel_map

pl.Config.set_tbl_formatting("ASCII_MARKDOWN")
pl.Config.set_tbl_hide_column_data_types(True)

print(*remote_parallel_map(lambda n: str(pl.DataFrame({"n": range(n)})), [1, 2]), sep="\n")
