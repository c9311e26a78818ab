"""The condition that certain components supply Y: its rule, its law, and each component's place."""
