import metrics

from burla_node import remote_parallel_map


@metrics.register
def spread(values):
    return max(values) - min(values)


metrics.Report.digits = 1
metrics.clean = lambda values: [value for value in values if value >= 0]

print(remote_parallel_map(metrics.Report().of, [[1, 2, 7], [-99, 4, 5]]))
