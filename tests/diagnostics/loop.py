"""Gradient alignment by its definition: plain autograd, one sample at a time."""

import torch
from torch.utils._pytree import tree_leaves, tree_map


def looped_cosines(model, loss_a, loss_b, x, y, parameters=None):
    parameters = [p for p in model.parameters() if p.requires_grad] if parameters is None else parameters
    cosines = []
    for row in range(len(tree_leaves(x)[0])):
        x_row, y_row = tree_map(lambda part, row=row: part[row : row + 1], (x, y))
        prediction = model(x_row)
        a, b = (_flat_gradient(loss(prediction, y_row).sum(), parameters) for loss in (loss_a, loss_b))
        cosines.append(a @ b / (a.norm() * b.norm()))
    return torch.stack(cosines)


def _flat_gradient(loss, parameters):
    gradients = torch.autograd.grad(loss, parameters, retain_graph=True, materialize_grads=True)
    return torch.cat([gradient.to_dense().flatten() for gradient in gradients]).double()
