# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
# Compiling every module of every library would take longer than installing them. So Python
# compiles those that are used, and must be allowed to keep the result.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable
PROTOS := $(wildcard proto/polylin_proto/v1/*.proto)
OPERATION := tests/chaos tests/operation $(wildcard tests/services/test_*faults.py) \
	$(patsubst %,tests/services/test_%.py,access connecting malformed many_clients platform restart)
CLIENTS := $(patsubst %,tests/services/test_%.py,cli client_manners docs install local open_calls tools)
# As an installation does. Otherwise each process that is started might compile the source.
COMPILE := $(BIN)/python -m compileall -q client common master proto worker
FLOORS := .venv/floors/bin
PROTOC = PATH="$(CURDIR)/$(FLOORS):$$PATH" $(FLOORS)/python -m grpc_tools.protoc --proto_path=proto \
	--python_out=$(1) --grpc_python_out=$(1) --mypy_out=quiet:$(1) $(PROTOS)

.PHONY: demo test lint proto chaos test-clients test-floors test-operation test-deploy test-kubernetes bench

demo: .venv/has-plot
	$(BIN)/polylin demo

test: .venv/has-test
	@$(COMPILE)
	$(BIN)/pytest --numprocesses 3 --dist loadfile $(addprefix --ignore ,tests/deploy tests/kubernetes $(CLIENTS) $(OPERATION))

test-clients: .venv/has-test
	@$(COMPILE)
	$(BIN)/pytest --numprocesses 3 --dist loadfile $(CLIENTS)

test-floors: .venv/floors/ready
	$(FLOORS)/pytest --numprocesses 2 $(addprefix tests/services/test_,cli.py local.py solve.py update.py)

test-operation: .venv/has-test
	@$(COMPILE)
	$(BIN)/pytest --numprocesses 3 $(OPERATION)

lint: .venv/has-dev .venv/floors/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/buf lint
	@# The generated code must be what the .proto files give now.
	fresh=$$(mktemp -d) && trap 'rm -r "$$fresh"' EXIT && $(call PROTOC,$$fresh) && \
	diff --recursive --exclude='*.proto' --exclude='__*' $$fresh/polylin_proto/v1 proto/polylin_proto/v1

proto: .venv/floors/ready
	$(call PROTOC,proto)

chaos: .venv/has-test
	$(BIN)/python -m tests.chaos

test-deploy: .venv/has-dev .venv/has-deploy
	$(BIN)/pytest tests/deploy

test-kubernetes: .venv/has-dev .venv/has-deploy .venv/kubernetes
	@$(COMPILE)
	$(BIN)/pytest tests/kubernetes

bench: .venv/has-plot .venv/has-bench
	@$(COMPILE)
	$(BIN)/python -m benchmarks $(JOBS)

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[$*]'
	@touch $@

.venv/floors/ready: pyproject.toml | $(BIN)/pip
	$(PYTHON) -m venv --clear $(@D)
	sed -n '/^dependencies/,/^]/s/^ *"\([a-z-]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml >$(@D)/floors.txt
	$(FLOORS)/pip install --quiet --constraint $(@D)/floors.txt --editable '.[floors,plot]'
	@touch $@

# PETSc, a peer in the benchmarks. This needs micromamba.
.venv/petsc:
	micromamba create --quiet --yes --prefix $(CURDIR)/$@ --override-channels --channel conda-forge \
		'petsc=3.26=real*' petsc4py openmpi scipy 'libblas=*=*openblas'

# The programs of the cluster that test-kubernetes starts. This needs micromamba.
.venv/kubernetes: | $(BIN)/pip
	@command -v micromamba >/dev/null || { echo "Install micromamba first: \
	https://mamba.readthedocs.io/en/latest/installation/micromamba-installation.html" >&2; exit 1; }
	micromamba create --quiet --yes --prefix $(CURDIR)/$@ --override-channels --channel conda-forge \
		kubernetes-server=1.34 kubernetes-node=1.34 kubernetes-client=1.34 etcd=3.4 coredns=1.8

$(BIN)/pip:
	$(PYTHON) -m venv .venv
