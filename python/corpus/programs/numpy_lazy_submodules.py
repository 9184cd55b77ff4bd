import numpy as np

from burla_node import remote_parallel_map

t = np.linspace(0, 1, 256, endpoint=False)


def analyse(hertz):
    signal = np.sin(2 * np.pi * hertz * t) + 3 * t
    trend = np.polynomial.Polynomial.fit(t, signal, 1)
    peak = np.abs(np.fft.rfft(signal - trend(t))).argmax()
    return int(peak), round(float(np.ma.masked_less(signal, 0).mean()), 6)


print(remote_parallel_map(analyse, [5, 12, 40]))
