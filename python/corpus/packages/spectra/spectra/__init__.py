import csv
from importlib import metadata, resources

READERS = {}


def process(values):
    """Applies every step that is installed."""
    for step in sorted(metadata.entry_points(group="spectra.steps")):
        values = step.load()(values)
    return values


def read(text, kind):
    return READERS.get(kind, str.split)(text)


def nearest_line(wavelength):
    rows = csv.DictReader(resources.files(__name__).joinpath("lines.csv").read_text().splitlines())
    return min(rows, key=lambda row: abs(float(row["nm"]) - wavelength))["name"]
