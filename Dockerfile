# One image for the master, the workers and the command line.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PATH=/opt/polylin/bin:$PATH
WORKDIR /src

# Dependencies come first, so that a change to the code does not fetch them again.
# The test suites that NumPy and SciPy carry are dead weight here.
COPY pyproject.toml constraints.txt ./
RUN python3 -m venv /opt/polylin \
    && python3 -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" > requirements.txt \
    && pip install --only-binary :all: -c constraints.txt -r requirements.txt \
    && find /opt/polylin -type d -name tests -prune -exec rm -r {} +

COPY . .
# Such as "plot,files", for a client. The services need none.
ARG EXTRAS=""
RUN pip install --only-binary :all: -c constraints.txt ".${EXTRAS:+[$EXTRAS]}" \
    && pip uninstall --yes pip setuptools

FROM ${BASE_IMAGE}
# A new named volume takes its owner from this folder.
RUN install -d -o 10001 -g 10001 /var/lib/polylin /data
COPY --from=build /opt/polylin /opt/polylin
# A health port of its own lets one check serve both services, with or without TLS.
ENV PATH=/opt/polylin/bin:$PATH POLYLIN_HEALTH=127.0.0.1:7079
# Numeric, so that Kubernetes can tell that it is not root.
USER 10001:10001
EXPOSE 7070 7071 9070 9071
# Each check starts an interpreter, so they are rare.
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s \
    CMD ["sh", "-c", "exec polylin health \"$POLYLIN_HEALTH\""]
# No shell in between: SIGTERM reaches the service.
ENTRYPOINT ["polylin"]
CMD ["--help"]
