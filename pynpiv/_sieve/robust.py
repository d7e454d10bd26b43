def finer_process(*a):
    return None


def robust_selection(*a):
    raise NotImplementedError
