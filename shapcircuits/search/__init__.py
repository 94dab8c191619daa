"""The search through a network's inputs by bounds and SIMD lanes, which compiling and counting share."""
