name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  make:
    name: make ${{ matrix.target }} on Python ${{ matrix.python }}
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { target: test, python: "3.11" }
          - { target: test-slow, python: "3.11" }
          - { target: test, python: "3.12" }
          - { target: test, python: "3.13" }
          - { target: coverage, python: "3.13" }
          - { target: oldest, python: "3.11" }
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0 # The tests take the releases from the history.
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: make ${{ matrix.target }}
