from importlib import metadata

from burla_node import remote_parallel_map


def provenance(name):
    return name, metadata.version(name), len(metadata.requires(name) or [])


print(remote_parallel_map(provenance, ["numpy", "scikit-learn", "Pillow", "spectra-extras", "cohort"]))
