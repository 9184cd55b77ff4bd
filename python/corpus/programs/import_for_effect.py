import pandas as pd
import spectra
import spectra_accessor
import spectra_semicolons

from burla_node import remote_parallel_map

print(remote_parallel_map(lambda text: spectra.read(text, "semicolons"), ["1;2 3;4"]))
print(remote_parallel_map(lambda counts: pd.Series(counts).spectrum.peak(), [[1, 9, 2], [4, 1]]))
