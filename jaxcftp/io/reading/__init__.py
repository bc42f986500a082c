"""Read graphs, chains and fields from files that other programs wrote.

A graph or a chain is read in these stages:

1. `text` unpacks and decodes the file.
2. `detect` works out its format. A format with its own syntax has a reader in `formats`.
3. Any other text is split into cells by `tables`. It is then read as a matrix (`square`), as a list
   of pairs (`pairs`, `counted`) or as panel data (`panels`).
4. Each of these readers returns `entries.Entries`, from which `graphs` builds a `Graph` and
   `chains` builds a `FiniteChain`.

`fields`, `colours`, `grids`, `boundaries` and `uai` read the other kinds of input.

All readers follow one policy. What they assume, skip or convert is reported in a *note*, which
becomes a warning. If a file has two plausible readings, they raise `ValueError` and name the option
that decides between them.
"""
