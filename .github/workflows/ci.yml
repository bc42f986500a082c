name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: ${{ matrix.name }}
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - name: Oldest JAX
            python: "3.11"
            jax: jax==0.10.2 jaxlib==0.10.2
          - name: Newest JAX
            python: "3.13"
            jax: jax jaxlib
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Lint, build the manual and run all the tests
        run: .ci/run ${{ matrix.jax }}
