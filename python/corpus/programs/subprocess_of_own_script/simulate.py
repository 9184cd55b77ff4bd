import sys

if __name__ == "__main__":
    import numpy as np

    print(np.linalg.matrix_power([[1, 1], [1, 0]], int(sys.argv[1]))[0, 1])
