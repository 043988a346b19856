"""The engine: Henderson's mixed model equations, solved by block elimination.

`system` turns a design into arrays once, on the host. The other modules are pure JAX functions of those
arrays and of the covariance blocks, and every derivative comes from differentiating them.
"""
