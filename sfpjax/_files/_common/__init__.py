"""What all readers share: paths, compression, text, limits, doubts and messages."""

from sfpjax._files._common._call import split_arguments, split_outside_brackets
from sfpjax._files._common._errors import (
    at,
    check_dense,
    check_sparse,
    check_unpacked,
    choose,
    damaged,
    known_keys,
    listing,
    quoted,
    reporting_damage,
    shape_text,
    too_new,
)
from sfpjax._files._common._settling import Dependent, Doubt, are_labels, settle
from sfpjax._files._common._text import (
    ZIP,
    PathLike,
    find_file,
    line_number,
    read_text,
    refusing_to_read,
    suffix_of,
    unpacked,
    zip_members,
)
