"""The feasible point nearest to a given one, and its implicit derivative."""

from sfpjax._nearest._nearest import factorize, nearest
