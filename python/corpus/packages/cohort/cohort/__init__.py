def bmi(kilograms, metres):
    return round(kilograms / metres**2, 1)
