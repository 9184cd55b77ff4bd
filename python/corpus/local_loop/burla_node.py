"""What a program imports in its local run."""

worker_cache = {}


def remote_parallel_map(function_, inputs, *, generator=False, return_exceptions=False, **_options):
    def call(value):
        try:
            return function_(*value) if isinstance(value, tuple) else function_(value)
        except Exception as error:
            if return_exceptions:
                return error
            raise

    results = [call(value) for value in inputs]
    return iter(results) if generator else results
