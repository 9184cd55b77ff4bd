import pandas as pd


@pd.api.extensions.register_series_accessor("spectrum")
class Spectrum:
    def __init__(self, series):
        self.series = series

    def peak(self):
        return int(self.series.idxmax())
