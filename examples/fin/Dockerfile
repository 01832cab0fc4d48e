# A container that serves the fin. Build the image umfast first, as docs/serving.md shows.
ARG BASE=umfast
FROM ${BASE}
COPY fin.py /data/
CMD ["fin.py:model"]
