"""The command `sfpjax`. Nothing heavy is imported until the arguments are known to ask for work."""

from sfpjax._cli._main import main
