import fieldwork

from burla_node import remote_parallel_map

print(remote_parallel_map(fieldwork.density, [10, 25]))
fieldwork.PLOT_RADIUS_M = 10.0
print(remote_parallel_map(fieldwork.density, [10, 25]))
