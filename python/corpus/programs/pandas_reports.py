import pandas as pd

from burla_node import remote_parallel_map

scores = pd.DataFrame({"auc": [0.912, 0.874]}, index=["forest", "ridge"])


def report(kind):
    return scores.to_markdown() if kind == "markdown" else scores.style.format(precision=2).to_latex()


print(*remote_parallel_map(report, ["markdown", "latex"]), sep="\n")
