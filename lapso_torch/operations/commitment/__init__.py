"""Unit commitment: the mixed-integer plan for a day, and the chain that trains through it."""
