"""The files of the Fortran DINEOF program, in front of and behind the usual pipeline."""
