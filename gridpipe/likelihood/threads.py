"""Linear algebra on one thread.

numpy and scipy each bring a BLAS, and at these sizes their thread pools mostly wait for each other.
A fleet uses its cores for more feeders instead, and results do not depend on the number of cores.
"""

import scipy.linalg  # noqa: F401 (its BLAS has to be loaded to be found)
from threadpoolctl import threadpool_limits

single_threaded = threadpool_limits.wrap(limits=1, user_api="blas")
