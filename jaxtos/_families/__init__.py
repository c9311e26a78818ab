"""The formulas of scalar laws. They know no other library."""
