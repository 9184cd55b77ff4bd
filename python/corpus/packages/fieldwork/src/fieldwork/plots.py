import math
import sys


def area(radius):
    return math.pi * radius**2


def main():
    print(f"{area(float(sys.argv[1])):.2f}")
