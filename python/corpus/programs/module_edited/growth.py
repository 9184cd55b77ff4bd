def step(cells):
    return cells * 2
