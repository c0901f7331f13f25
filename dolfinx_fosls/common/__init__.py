"""What every package needs: files, imports and MPI. Loads neither torch nor DOLFINx."""
