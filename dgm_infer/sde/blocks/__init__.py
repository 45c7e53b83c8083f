"""A conditioned SDE's path, cut into blocks that constrained HMC moves side by side.

*Shocks* are the standard normals behind the Wiener increments, and an *anchor* is the state held
where two blocks meet. A state has `X` entries, `θ` has `Z`, and a step takes `V` shocks. There are
`k` shared inputs (see `ConditionedSDE`), and `m` rows, or scalar constraints, in a block.
"""
