# The library that Fortran 77 programs link.
