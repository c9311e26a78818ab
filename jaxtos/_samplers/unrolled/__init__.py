"""The pivot method with no loop, for one draw from each set of parameters, as in a simulation."""
