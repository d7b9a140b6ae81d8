# docker build -t vme .
# docker run --rm --user "$(id -u)" -v "$PWD:/work" vme mpirun -n 2 vme run case.toml
FROM mambaorg/micromamba:2

USER root
RUN apt-get update && apt-get install --yes --no-install-recommends make \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o "$MAMBA_USER" /opt/vme /work
USER $MAMBA_USER

COPY --chown=$MAMBA_USER:$MAMBA_USER . /opt/vme
RUN make -C /opt/vme env && micromamba clean --all --yes

ENV PATH=/opt/vme/.conda/bin:$PATH
WORKDIR /work
ENTRYPOINT []
CMD ["vme", "--help"]
