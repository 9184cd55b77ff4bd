def plot(data, kind=None, **options):
    return " ".join("#" * int(value) for value in data)
