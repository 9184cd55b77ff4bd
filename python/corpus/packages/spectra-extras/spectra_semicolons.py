import spectra

spectra.READERS["semicolons"] = lambda text: text.split(";")
