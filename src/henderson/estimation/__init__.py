"""A `Problem` and its responses → `Estimates`, by one route for one response or many.

`pipeline` is that route. `batch` runs the search on many responses at once, as a first pass. `finish` takes
one response to its record, whatever happens on the way, and `diagnoses` words what did.
"""
