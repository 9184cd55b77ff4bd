from ourlab import units

from burla_node import remote_parallel_map


def site_kelvin(site):
    from ourlab.sites import MEAN_CELSIUS

    return units.to_kelvin(MEAN_CELSIUS[site])


print(remote_parallel_map(site_kelvin, ["ridge", "valley"]))
