"""The derivatives of a price (`greeks`), and the fitting of parameters to quotes (`calibrate`).

Both price a problem repeatedly as its numbers change. `greeks.py` and `calibrate.py` hold the two
entry points, and the other modules are their parts.
"""
