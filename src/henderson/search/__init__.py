"""The search for θ̂, in `jax.numpy`: a projected Newton method.

A `Space` has the coordinates, the bounds and the `starts`. `newton` is one `while_loop` over the steps of
`step`, which `feasible` keeps within the bounds. `lanes` runs the same steps on a queue of responses.
"""
