# The tools come from the clone's own .venv, so they are the ones that .ci/run uses.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, jupyter, markdown]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^(pipeline/|tasks/|pyproject\.toml$)
        pass_filenames: false
      - id: lint-imports
        name: import contracts
        entry: .venv/bin/lint-imports
        language: system
        files: ^(pipeline/|tasks/|pyproject\.toml$)
        pass_filenames: false
      - id: manual
        name: manual
        entry: .venv/bin/mkdocs build --strict
        language: system
        files: ^(docs/|notebooks/|mkdocs\.yml$|pipeline/xdineof/(api|settings)\.py$)|\.md$
        pass_filenames: false
