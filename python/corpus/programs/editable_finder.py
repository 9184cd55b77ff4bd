from cohort import bmi

from burla_node import remote_parallel_map


def classify(kilograms, metres):
    from cohort.bands import band_of

    return band_of(bmi(kilograms, metres))


print(remote_parallel_map(classify, [(50, 1.8), (70, 1.8), (95, 1.8)]))
