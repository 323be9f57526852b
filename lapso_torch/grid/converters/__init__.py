"""Networks in the formats of other tools, which are imported only when one is met."""
