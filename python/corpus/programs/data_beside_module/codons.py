import os

HERE = os.path.dirname(os.path.abspath(__file__))


def translate(bases):
    with open(os.path.join(HERE, "tables", "standard.tsv")) as table:
        acids = dict(line.split() for line in table)
    return "".join(acids[bases[at : at + 3]] for at in range(0, len(bases), 3))
