from itertools import product

from sklearn.datasets import load_wine
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from burla_node import remote_parallel_map


def score(c, kernel):
    X, y = load_wine(return_X_y=True)
    return round(float(cross_val_score(make_pipeline(StandardScaler(), SVC(C=c, kernel=kernel)), X, y).mean()), 4)


print(remote_parallel_map(score, product([0.1, 10], ["linear", "rbf"])))
