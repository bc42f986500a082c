"""The driver, which runs a model's kernel until every requested sample has coalesced.

The public functions are in `calls` (`sample` and `stream`), `each` and `one`. Except for
`sample_one`, each creates a `job.Job`. The job repeatedly asks `planner` for a *wave*, which is a
set of tiles that start from one horizon, and has `workers` run it with the code that `program`
compiles. A sample depends only on its model and its key, so none of these choices affects the
result. The docstring of `jaxcftp.core` defines tiles, lanes and horizons.
"""
