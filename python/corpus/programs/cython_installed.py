from seqdist import Reference, hamming

from burla_node import remote_parallel_map

reads = [b"GATTACA", b"GACTATA", b"CCCCCCC"]
print(remote_parallel_map(hamming, [(b"GATTACA", read) for read in reads]))
print(remote_parallel_map(Reference(b"GACTACA").distance, reads))
