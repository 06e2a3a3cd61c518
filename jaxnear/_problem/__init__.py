"""The scaled `problem`, its optimality conditions in `kkt`, and the factorisation of its objective.

`conditioning` chooses coordinates and factorises B and C, which gives a diagonal `objective` on an affine
`hull`. The closed forms use a `whitening` or one of the `fits`. Each also gives the verifier a
`preconditioner`.
"""
