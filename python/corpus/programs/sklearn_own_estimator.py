import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.datasets import load_iris
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.pipeline import Pipeline

from burla_node import remote_parallel_map


class Clip(TransformerMixin, BaseEstimator):
    def __init__(self, quantile=0.9):
        self.quantile = quantile

    def fit(self, X, y=None):
        self.limit_ = np.quantile(X, self.quantile, axis=0)
        return self

    def transform(self, X):
        return np.minimum(X, self.limit_)


X, y = load_iris(return_X_y=True)


def fit(model):
    return Pipeline([("clip", Clip()), ("model", model)]).fit(X, y)


models = [RandomForestClassifier(10, random_state=0), HistGradientBoostingClassifier(max_iter=3, random_state=0)]
for fitted in remote_parallel_map(fit, models):
    print(isinstance(fitted["clip"], Clip), round(fitted.score(X, y), 4))
