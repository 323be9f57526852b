"""The batched interior-point method, in plain torch operations on the inputs' device."""
