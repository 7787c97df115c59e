"""The Python front: the functions that users call, and the models and cubes that they get.

Nothing here reads rows or fits models. A function turns its keywords into a job, hands that to
`engine/`, and wraps the result in a `Model` or a `Cube`. Start with `fit` in `jobs.py`, and then
read `model.py`. `signatures.py` spells out the declared settings as each function's keywords.

Every public method of `Model` and `Cube` is a promise to users. So what the command line, the
monitor and the estimators need beyond those has a leading underscore, though they call it.
"""
