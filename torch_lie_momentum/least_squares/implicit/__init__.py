"""The gradient of a solution, by the implicit function theorem.

At a minimum the loss's gradient g by the unknowns is zero, whatever else it depends on. So when
that changes g by dg, the unknowns move by −H⁻¹ dg, where H is the loss's Hessian.
"""
