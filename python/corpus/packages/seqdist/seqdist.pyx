def hamming(bytes a, bytes b):
    cdef Py_ssize_t i, different = 0
    for i in range(min(len(a), len(b))):
        different += a[i] != b[i]
    return different


cdef class Reference:
    cdef readonly bytes bases

    def __init__(self, bytes bases):
        self.bases = bases

    def distance(self, bytes read):
        return hamming(self.bases, read)
