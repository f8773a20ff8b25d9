from hpmodel.backend.linear.operators.running_sums import RunningSums as RunningSums  # moved
