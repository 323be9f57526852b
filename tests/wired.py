from torch import nn


class Wired(nn.Module):
    """Layers, and a function that says how they are used: forward(x) = wiring(x, *layers)."""

    def __init__(self, wiring, *layers):
        super().__init__()
        self.wiring, self.layers = wiring, nn.ModuleList(layers)

    def forward(self, x):
        return self.wiring(x, *self.layers)
