# The BIDS App:  podman build -t multiatlasseg -f Containerfile .
# .ci/container-steps runs these steps without an engine. It knows only the instructions that are used here.
FROM python:3.11-slim-bookworm

COPY pyproject.toml README.md LICENSE /opt/source/
COPY MultiAtlasSegLib /opt/source/MultiAtlasSegLib/
# Apptainer mounts the user's home. A virtual environment does not see the packages there.
RUN python -m venv /opt/multiatlasseg \
    && /opt/multiatlasseg/bin/python -m pip install --quiet --no-cache-dir "/opt/source[cluster,dicom]" \
    && rm -r /opt/source

ENV PATH=/opt/multiatlasseg/bin:$PATH
ENTRYPOINT ["multiatlasseg-bids"]
