import json
from importlib.resources import files


def score(answers):
    scales = [json.loads(one.read_text()) for one in (files("survey") / "scales").iterdir()]
    return sum(scale.get(answer, 0) for scale in scales for answer in answers)
