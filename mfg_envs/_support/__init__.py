"""Checks, arguments, text files, pickling and kernel decorators."""
