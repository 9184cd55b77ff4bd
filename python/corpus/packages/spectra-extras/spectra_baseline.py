def subtract(values):
    return [value - min(values) for value in values]
