"""From a request to the law of Y in a window, and the answers that follow from it."""
