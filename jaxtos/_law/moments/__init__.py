"""The mean and the variance of Y, and of each of several ranks, as integrals of their tails."""
