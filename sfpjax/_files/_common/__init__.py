"""What all readers share: paths, compression, text, limits, doubts and messages."""

from sfpjax._files._common._call import split_arguments, split_outside_brackets
from sfpjax._files._common._compression import ZIP, unpacked, zip_members
from sfpjax._files._common._errors import at, choose, damaged, known_keys, listing, quoted, reporting_damage, too_new
from sfpjax._files._common._limits import check_dense, check_sparse, check_unpacked, shape_text
from sfpjax._files._common._paths import PathLike, find_file, refusing_to_read, suffix_of
from sfpjax._files._common._settling import Dependent, Doubt, are_labels, settle
from sfpjax._files._common._text import line_number, read_text
