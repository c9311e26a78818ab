"""Which component's value is Y, and the law that follows for independent components: the `Rule` axis."""
