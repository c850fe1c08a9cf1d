"""The release, and the format of the results that it writes."""

VERSION = "0.1.0"
FORMAT = 1
