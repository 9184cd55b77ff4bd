PLOT_RADIUS_M = 5.0


def density(stems):
    from .plots import area

    return stems / area(PLOT_RADIUS_M)
