"""The SIMD vector type, and what compiles a loop over such vectors and runs it on threads."""
