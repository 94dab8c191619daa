"""Small checkers in exact arithmetic, independent of the compilers and the fast kernels."""
