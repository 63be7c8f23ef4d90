"""Named arrays as RL code saves them, made into rows. `.npz` and HDF5 files share this."""
