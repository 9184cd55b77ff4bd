import spectra
from survey import scoring

from burla_node import remote_parallel_map

print(remote_parallel_map(scoring.score, [["often", "never"], ["always"]]))
print(remote_parallel_map(spectra.nearest_line, [400, 660]))
