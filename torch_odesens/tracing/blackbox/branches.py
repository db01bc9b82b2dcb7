"""The torch operations that jump or have a kink."""

SWITCHES = {
    "lt", "le", "gt", "ge", "less", "less_equal", "greater", "greater_equal", "sign", "sgn", "signbit", "heaviside",
    "floor", "ceil", "round", "trunc", "fix", "floordiv", "floor_divide", "searchsorted", "bucketize", "argmax",
    "argmin", "argsort", "long", "int", "__int__", "mod", "remainder", "fmod", "frac", "copysign", "hardshrink",
    "_threshold", "threshold",
}  # fmt: skip
KINKS = {
    "abs", "absolute", "relu", "leaky_relu", "prelu", "relu6", "hardtanh", "clamp", "clip", "clamp_min", "clamp_max",
    "maximum", "minimum", "fmax", "fmin", "max", "min", "amax", "amin", "median", "sort", "topk", "kthvalue", "cummax",
    "cummin", "max_pool1d", "max_pool2d",
}  # fmt: skip
