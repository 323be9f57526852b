"""Back ends: the standard form and a batch of parameters in, checked solutions out."""
