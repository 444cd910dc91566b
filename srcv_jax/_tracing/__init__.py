"""Turns users' functions into code that the library can compare, rearrange and differentiate.

A drift, a diffusion or a payoff is an ordinary Python function. JAX traces it to a jaxpr, a list of
primitive operations, and the modules here work on that list:

- `program`, `capture` and `nesting` separate a function's code from its numbers, so that new
  numbers need no new compilation. `marks` labels values in the code, and `printing` removes prints.
- `lanes` and `split_rules` run code written for one path on a block of paths, with the faster
  logarithms and powers of `elementary`, and the faster tables of `interpolation`.
- `roughness` finds kinks and discontinuities. `switches`, `kernels` and `kernel_widths`
  differentiate expectations through them, and `comparisons` runs code with some of them reversed.
- `enclosures` bounds a function by interval arithmetic, `indices` checks its array indices, and
  `modes` finds which derivatives JAX can take of it. `dependence` finds whether it is linear.
- `compiling`, `jaxprs`, `meshes`, `primitives`, `settings` and `tree` wrap JAX itself, and
  `workarounds` and `fusion` avoid slow habits of XLA.

This is the library's lowest layer. All that relies on JAX's internals or on XLA's habits is in this
folder.
"""
