"""Variables, rules on the inputs, and the border of the unit cube. No torch."""
