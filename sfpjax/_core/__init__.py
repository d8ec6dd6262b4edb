"""Users' data, norms and control flow. It knows no problem."""

from sfpjax._core._control import decreasing_root, stop_gradient_arrays, when_any, when_differentiating
from sfpjax._core._data import (
    Function,
    Record,
    Shape,
    as_arguments,
    as_count,
    as_data,
    as_function,
    as_shape,
    cast,
    copy_tracers,
    describe,
    is_key,
    is_numeric,
    is_traced,
    joined,
    replace,
    require,
    require_finite,
    require_positive,
    require_real,
    require_size,
    signature,
    stack,
)
from sfpjax._core._groups import Batched, Grouped, row
from sfpjax._core._numbers import native_copy
from sfpjax._core._precision import array_dtypes, full_precision, working_dtype
from sfpjax._core._promotion import standard_promotion
from sfpjax._core._vectors import (
    IN_BOUNDS,
    Pair,
    all_finite,
    as_real,
    as_vector,
    clip,
    inner,
    irregular,
    matmul,
    norm,
    positive_part,
    ratio,
    real_size,
    require_truth_shape,
    root,
    select,
    squared_ratio,
)
