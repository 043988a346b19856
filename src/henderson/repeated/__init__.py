"""One design, many responses.

`responses` reads Y a chunk at a time, and `job` fits a chunk, each response on its own rows. `search` runs
Newton's method on the `devices`. `schedule` hands the chunks to threads or to a cluster, and
`tables` draws inferences from what comes back. `implicit` is the fit as a pure function,
and `simulate` draws responses from a fit.
"""
