"""Save samples to files, and keep runs that can be resumed.

`results` writes and reads single files, and `runs` fills and loads a run's directory. It relies on
`manifest` for the directory's contents, on `identity` and `redraw` to check that a resumed run is
the same run, and on `shards` to divide the work among processes.
"""
