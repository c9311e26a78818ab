"""The average of any law over a factor that the components share."""
