"""What each torch operation declares about its jumps and kinks.

A rule must express them through the graph's switches and kinks, so that the solver locates them. An operation
without a rule may run within a graph only if it is smooth. Otherwise func is a black box, and is watched.
"""

import enum
from collections.abc import Mapping


class Smoothness(enum.Enum):
    """The worst that an operation does within its domain, as a function of real arguments."""

    SMOOTH = enum.auto()
    KINK = enum.auto()  # its slope jumps
    ORDER = enum.auto()  # its values have kinks, and the indices that may come with them jump
    JUMP = enum.auto()  # its value jumps
    STEP = enum.auto()  # it jumps, and is constant in between
    UNKNOWN = enum.auto()


SMOOTH, KINK, ORDER = Smoothness.SMOOTH, Smoothness.KINK, Smoothness.ORDER
JUMP, STEP = Smoothness.JUMP, Smoothness.STEP

# Rules add their own.
SMOOTHNESS: dict[str, Smoothness] = {}

# Smooth for real arguments, but not for complex ones.
BRANCH_CUTS = {
    "log", "log2", "log10", "log1p", "sqrt", "rsqrt", "pow", "rpow", "float_power", "asin", "acos", "atan", "asinh",
    "acosh", "atanh", "arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh", "logdet", "logaddexp",
    "logsumexp", "logcumsumexp",
}  # fmt: skip

# torch's default. From here on, softplus jumps by at most 2e-9, or 1e-10 of its value, which is not worth a switch.
SOFTPLUS_THRESHOLD = 20.0

_DIVISIONS = {"div", "divide"}


def declare(names: str, smoothness: Smoothness) -> None:
    """`names` are parted by spaces."""
    SMOOTHNESS.update(dict.fromkeys(names.split(), smoothness))


def smoothness_of(name: str, options: Mapping[str, object], is_complex: bool = False) -> Smoothness:
    """Of one call. `name` is as `describe` gives it, and `options` are the keyword arguments."""
    if name in _DIVISIONS and options.get("rounding_mode") is not None:
        return STEP
    if is_complex and name in BRANCH_CUTS:
        return JUMP
    threshold = options.get("threshold")
    if name == "softplus" and isinstance(threshold, int | float) and threshold < SOFTPLUS_THRESHOLD:
        return JUMP
    if name == "embedding" and options.get("max_norm") is not None:
        return KINK
    if name == "scatter_reduce" and options.get("reduce") in ("sum", "prod", "mean"):
        return SMOOTH
    return SMOOTHNESS.get(name, Smoothness.UNKNOWN)


# The operations without a rule.
declare(
    """polygamma mvlgamma multigammaln erfinv erfcx ndtri log_ndtr sinc i0 i1 zeta
    igamma igammac gammainc gammaincc bessel_j0 bessel_j1 bessel_y0 bessel_y1 modified_bessel_i0 modified_bessel_i1
    modified_bessel_k0 modified_bessel_k1 scaled_modified_bessel_k0 scaled_modified_bessel_k1 spherical_bessel_j0
    airy_ai entr xlog1py logaddexp2 logcumsumexp ldexp

    gradient trapezoid trapz cumulative_trapezoid sum_to_size cov corrcoef nansum nanmean nan_to_num linspace
    logspace vander
    view_as_real view_as_complex kron inner tensordot multi_dot chain_matmul addr addbmm cartesian_prod combinations
    masked_scatter select_scatter slice_scatter diagonal_scatter put fold pixel_shuffle pixel_unshuffle

    matrix_exp matrix_power det logdet cholesky cholesky_solve cholesky_inverse solve_triangular lu_solve
    tensorinv tensorsolve pinv pinverse householder_product

    fft_fft fft_ifft fft_rfft fft_irfft fft_hfft fft_ihfft fft_fft2 fft_ifft2 fft_rfft2 fft_irfft2 fft_hfft2 fft_ihfft2
    fft_fftn fft_ifftn fft_rfftn fft_irfftn fft_hfftn fft_ihfftn fft_fftshift fft_ifftshift

    conv3d conv_transpose1d conv_transpose2d conv_transpose3d convolution avg_pool1d avg_pool2d avg_pool3d
    adaptive_avg_pool1d adaptive_avg_pool2d adaptive_avg_pool3d interpolate affine_grid rms_norm batch_norm
    instance_norm local_response_norm gru_cell lstm_cell rnn_tanh_cell scaled_dot_product_attention
    multi_head_attention_forward cross_entropy nll_loss kl_div binary_cross_entropy binary_cross_entropy_with_logits
    soft_margin_loss _weight_norm half bfloat16 _sparse_mm

    index_add index_copy index_fill index_put scatter scatter_add setitem detach data""",
    SMOOTH,
)
declare(
    """max_pool1d max_pool2d max_pool3d adaptive_max_pool1d adaptive_max_pool2d adaptive_max_pool3d lp_pool1d lp_pool2d
    lp_pool3d grid_sample rrelu rnn_relu_cell renorm matrix_norm nuclear_norm frobenius_norm pdist svdvals eigvalsh
    cond nanquantile scatter_reduce index_reduce i0e i1e hinge_embedding_loss margin_ranking_loss multi_margin_loss
    triplet_margin_loss cosine_embedding_loss""",
    KINK,
)
declare("nanmedian max_pool1d_with_indices max_pool2d_with_indices max_pool3d_with_indices", ORDER)
declare("mode unique unique_consecutive eig eigh eigvals svd qr slogdet lu lu_factor frexp", JUMP)
declare("nonzero argwhere histc histogram isin matrix_rank one_hot", STEP)
