"""What a problem may do besides diffusing and paying at maturity, with a folder for each kind.

Each folder defines a subclass of `_problem.feature.Feature`. The models and payoffs that need it
list it, and the pipeline calls its hooks without knowing which kind it is.
"""
