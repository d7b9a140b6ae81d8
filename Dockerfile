# docker build -t vme .
# docker run --rm --shm-size=1g --user "$(id -u)" -v "$PWD:/work" vme mpirun -n 2 vme run case.toml
# The base needs glibc, bash and micromamba. docs/install.md has more.
ARG BASE=mambaorg/micromamba:2

FROM $BASE AS build
USER root
COPY environment.yml container/prune /source/
# The tools of the tests, the linters and the manual stay out.
RUN grep -vE -- '- (pytest|hypothesis|ruff|mypy|mkdocs|cxx-compiler|nvidia-cuda-nvrtc)' \
        /source/environment.yml > /source/runtime.yml \
    && micromamba create --yes --quiet --prefix /opt/vme --file /source/runtime.yml tini \
    && bash /source/prune /opt/vme \
    && micromamba clean --all --force-pkgs-dirs --yes --quiet
COPY pyproject.toml README.md /source/
COPY vme_fenicsx /source/vme_fenicsx
RUN /opt/vme/bin/python -m pip install --quiet --root-user-action ignore --no-cache-dir \
        --no-deps --no-build-isolation /source

FROM $BASE
USER root
COPY --from=build /opt/vme /opt/vme
RUN install -d -m 1777 /work
# Any user may run the image. Compiled code goes beside the results, so it outlasts the container.
ENV PATH=/opt/vme/bin:$PATH HOME=/tmp XDG_CACHE_HOME=/work/.cache
USER 1000
WORKDIR /work
# The first process of a container ignores Ctrl-C, so tini takes that place and passes signals on.
ENTRYPOINT ["tini", "--"]
CMD ["vme", "--help"]
