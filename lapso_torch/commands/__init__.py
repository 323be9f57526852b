"""One file a command: its docstring is the help, beside `add_arguments(parser)` and `run(args)`.

Every file is imported to build `--help`, so heavy imports belong inside `run`.
"""
