from numba import njit, prange


@njit(cache=True, parallel=True)
def neighbours(positions, radius):
    pairs = 0
    for i in prange(len(positions)):
        for j in range(i):
            if abs(positions[i] - positions[j]) < radius:
                pairs += 1
    return pairs
