import sys

from . import nearest_line


def main():
    print(nearest_line(float(sys.argv[1])))
