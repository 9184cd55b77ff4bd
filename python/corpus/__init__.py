"""Ordinary programs over the scientific stack, each run with a local loop and on a mesh. See __main__.py."""
