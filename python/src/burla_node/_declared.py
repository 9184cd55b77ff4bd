"""Marks what a decorator or a builder of ours has made."""


class Declared:
    """In a module of the user's, it counts as a definition: a worker's own import makes it again."""
