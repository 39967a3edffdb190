"""The thin layer over numba that every kernel is written in: structs, SIMD lanes and the cache."""
