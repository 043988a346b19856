"""The statistics, as functions of arrays. All of them can be traced, and a failure in them is NaN.

    optimum             θ̂, and its derivative in the data
    theta_covariance    Σ, the covariance of θ̂
    folds               where to take Σ if a scale of the user's is 0
    definite            whether V is positive definite
    methods             for each `ddf`, its MSE matrix from M and the derivatives of M
    df                  κ and ν
    pivots              t and F
    at_theta            all of these in a row: θ → Σ → M → an estimate or a test

`Model.fit_theta`, `estimate` and `test` call them under the user's transformations. `fit`, `fit_many` and the
tables call the same functions, and add labels, warnings and retries. Σ, κ, ν, t and F take a few operations
on small matrices. They are written for NumPy's arrays as well as JAX's, so a table need not compile them.
"""
