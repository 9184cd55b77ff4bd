def species(name):
    return " ".join(name.split()).capitalize()
