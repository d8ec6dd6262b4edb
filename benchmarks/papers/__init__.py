"""The tables and figures of the five papers, with the printed values beside the measured ones."""
