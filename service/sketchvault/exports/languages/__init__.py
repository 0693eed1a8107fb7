"""The code that is offered with a sketch, one module for each language.

None of it forms a Gram matrix, which would square the condition number. For a private sketch, the Gram
matrix is R'R, and less the noise it is F'F, with F = UR.
"""
