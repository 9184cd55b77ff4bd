import importlib

from burla_node import remote_parallel_map


def call(dotted, argument):
    module, _, name = dotted.rpartition(".")
    return str(getattr(importlib.import_module(module), name)(argument))


steps = [("scipy.special.factorial", 5), ("spectra.nearest_line", 590), ("ourlab.units.to_kelvin", 20)]
print(remote_parallel_map(call, steps))
