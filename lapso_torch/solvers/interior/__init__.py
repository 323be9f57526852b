"""The batched interior-point method, in plain torch operations on the inputs' device.

On a GPU, every operation costs a kernel launch, and every value that the host reads costs a wait. So the code
here uses few, large operations, and branches on data only every few iterations.

A solve passes through these modules:

    structure       what all samples share, worked out once on the host
    reduction       from the parameters to a scaled, bounded problem (`batch`), and back
    row_generation  which rows each sample needs
    central_path    the interior-point iteration, whose linear system is in `newton` and `blocks`
    polish          the KKT system of the active set, for exact answers and for derivatives
    certificates    why a sample has no optimum

`varying` replaces the first two where parameters enter the matrices.
"""
