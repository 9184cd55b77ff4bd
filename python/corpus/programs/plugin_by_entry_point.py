import spectra

from burla_node import remote_parallel_map

print(remote_parallel_map(spectra.process, [[5, 7, 6], [10, 30]]))
