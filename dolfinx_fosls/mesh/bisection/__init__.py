"""Newest vertex bisection, and the exact transfer of functions to finer meshes."""
