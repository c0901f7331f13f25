"""Elastic bodies: the material, the equations on a mesh, and derived stresses."""
