"""Messages, progress bars and atomic files. It loads no JAX."""

from sfpjax._host._atomic import atomic_path
from sfpjax._host._names import unknown
from sfpjax._host._progress import progress_bar
from sfpjax._host._warn import warn
