"""Families that call the code of another library's object, for laws that have no exact form here.

"The class" is that object's class, and its "own" cdf is the one that its code computes, with whatever error
that has. `profile.py` probes that cdf once, `agreement.py` tests it against the density, and the families use
what was found to say how far each answer can be trusted.
"""
