"""The ways of finding a policy. Each has a folder with its states, its referee and its bargainer.

`registry` and `authors` are the only modules that list them all.
"""
