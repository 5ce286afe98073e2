"""`marginalize`: the integrals of many small groups of latent variables, all at once.

`groups` lays the problem out, `search` finds a Laplace approximation about each mode, `rules` has
the nodes, `refinement` sums over them until the error is small, and `derivatives` goes over the
same nodes again. `effects` draws the latent variables.
"""
