from Cython.Build import cythonize
from setuptools import Extension, setup

setup(ext_modules=cythonize(Extension("integrate", ["integrate.pyx"], extra_compile_args=["-O0"]), language_level=3))
