# Build the image umfast first, and then: docker build -t amplifier examples/amplifier
ARG BASE=umfast
FROM ${BASE}
USER root
RUN apt-get update && apt-get install -y --no-install-recommends ngspice && rm -r /var/lib/apt/lists
USER 10001
COPY amplifier.toml amplifier.cir /model/
CMD ["/model/amplifier.toml"]
