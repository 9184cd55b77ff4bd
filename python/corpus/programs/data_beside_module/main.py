import codons

from burla_node import remote_parallel_map

print(remote_parallel_map(codons.translate, ["ATGTTT", "GGCATGTAA"]))
