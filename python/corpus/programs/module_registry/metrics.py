METRICS = {}


def register(function):
    METRICS[function.__name__] = function
    return function


@register
def mean(values):
    return sum(values) / len(values)


def clean(values):
    return values


class Report:
    digits = 4

    def of(self, values):
        return {name: round(metric(clean(values)), self.digits) for name, metric in METRICS.items()}
