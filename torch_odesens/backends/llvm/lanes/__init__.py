"""SIMD across the members of a batch. A lane is one place in the vector registers, and solves one member at a time.

Each lane has the ordinary drivers, which take all decisions. Only the arithmetic of a Runge-Kutta step is done for all
lanes at once, by a fused kernel that rounds as the ordinary code does. So a member gets the bits that it gets alone.
"""
