# `make hooks` installs these. They run the tools in .venv, at the versions that pyproject.toml pins.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types: [python]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, markdown]
        require_serial: true
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^(qpq_protocol/|pyproject\.toml$)
        pass_filenames: false
      - id: layers
        name: import layers
        entry: .venv/bin/lint-imports --no-cache
        language: system
        files: ^(qpq_protocol/|pyproject\.toml$)
        pass_filenames: false
      - id: proto
        name: protobuf definitions and generated code
        entry: make lint-proto
        language: system
        files: ^(proto|qpq_protocol/v1)/
        pass_filenames: false
      - id: private-key
        name: no private key
        entry: "[-]{5}BEGIN [A-Z ]*PRIVATE KEY-{5}"
        language: pygrep
        types: [text]
