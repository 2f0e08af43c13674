ELEMENTS = 4000
TOO_LARGE = object()


def product(a, b, dn):
    return None if a.size * b.size < 4096 * 4 else TOO_LARGE


def reduction(p, a, params):
    return None if a.size < 4096 else TOO_LARGE
