# The hooks run the tools in .venv, which `scripts/test` sets up, so they need no network.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, markdown]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^(bigdiffuse/.*\.py|pyproject\.toml)$
        pass_filenames: false
      - id: layers
        name: imports point only downward
        entry: .venv/bin/lint-imports
        language: system
        files: ^(bigdiffuse/.*\.py|pyproject\.toml)$
        pass_filenames: false
