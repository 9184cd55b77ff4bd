MEAN_CELSIUS = {"ridge": 4.5, "valley": 11.0}
