kernels = []
