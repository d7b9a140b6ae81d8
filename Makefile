# Each target first creates the environment in .conda/, if that is missing or out of date.
ENV := $(CURDIR)/.conda
CONDA := $(shell command -v micromamba || command -v mamba || command -v conda)
export PATH := $(ENV)/bin:$(PATH)
export OMP_NUM_THREADS := 1

.PHONY: env demo test verify lint docs wheel

env: .conda/.installed

.conda/.created: environment.yml
	@test -n "$(CONDA)" || { echo "Install micromamba, mamba or conda: FEniCSx comes from conda-forge." >&2; exit 1; }
	rm -rf .conda
	"$(CONDA)" env create --yes --quiet --prefix "$(ENV)" --file environment.yml
	touch $@

.conda/.installed: .conda/.created pyproject.toml
	.conda/bin/python -m pip install --quiet --root-user-action ignore --no-deps --no-build-isolation --editable .
	touch $@

demo: env
	.conda/bin/mpirun -n 2 .conda/bin/python demos/pulse.py

# The tests start hundreds of processes, which would otherwise each compile the package's source.
test: env
	.conda/bin/python -m compileall -q vme_fenicsx
	.conda/bin/python -m pytest -n 2 --dist worksteal -m "not slow and not card"

# The slower checks against exact and published answers.
verify: env
	.conda/bin/python -m pytest -n 2 --dist worksteal -m "slow and not card"

lint: env
	.conda/bin/ruff check .
	.conda/bin/ruff format --check .
	.conda/bin/mypy

# The manual as a searchable site, in build/site. A broken link fails the build.
docs: env
	.conda/bin/mkdocs build

# Build the wheel, and run an example from it alone, outside the checkout.
wheel: env
	rm -rf build/lib build/bdist.* dist
	.conda/bin/python -m pip wheel --quiet --no-deps --no-build-isolation --wheel-dir dist .
	bash .ci/try-wheel dist/*.whl
