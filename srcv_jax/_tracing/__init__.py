"""Users' functions as code that can be compared, rearranged and differentiated.

All that relies on JAX's internals or on XLA's habits is in this folder.
"""
