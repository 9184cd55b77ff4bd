import json
from pathlib import Path


def band_of(bmi):
    limits = json.loads(Path(__file__).with_name("bands.json").read_text())
    return next(name for name, limit in limits.items() if bmi < limit)
