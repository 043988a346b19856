"""Intervals and tests for functions ψ(θ) of the covariance parameters.

    confint         the methods by name, their checks and their messages
    method          what each method offers
    estimands       the functions: from names or the user's code to values and derivatives
    coordinates     a chart w in which the parameter space is a box
    surface         the likelihood and the functions at any w
    constrained     θ̃, the maximum of the likelihood where ψ has a given value
    rivals          other starts for that search
    roots           the likelihood root r, and Skovgaard's r*
    curves          r* along ψ, and where it crosses a quantile
    inversion       the profile and the modified profile, from those curves
    delta           Wald's and Satterthwaite's methods
    mls             the modified large-sample method, for balanced designs
    q_profile       the Q-profile, for one variance beside known ones

All of it works on many *lanes* at once, each a response with a function. The searches run on the host, so the
likelihood's programs are compiled once for a model, whatever the function.
"""
