def trapezoid(double[:] heights, double step):
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(1, heights.shape[0]):
        total += (heights[i - 1] + heights[i]) * step / 2
    return total
