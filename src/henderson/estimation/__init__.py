"""Finding θ̂. A `Problem` states the search; each algorithm turns it into an `Outcome`."""
