"""A supernodal Cholesky factorization of a sparse matrix of blocks, as loops for Numba.

It is our own, as no library has all that it needs: a permissive licence, wheels for each platform,
a factor that can be read for the covariances, and the same bits on any number of threads.
The loops are plain Python, and so also run without Numba, slowly.
"""
